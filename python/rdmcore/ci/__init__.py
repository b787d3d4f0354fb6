"""Configuration interaction: spaces of determinants, H·ψ, eigensolvers and the B tensor."""
