"""Where the windows are solved: the CPU, a GPU, or the paper's equations as printed."""
