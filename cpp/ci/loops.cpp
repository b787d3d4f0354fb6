#include "ci/loops.hpp"

#include <string_view>

#include "kernels/kernels.hpp"

namespace rdmcore::ci {

extern const Loops loops_baseline;
#if defined(RDMCORE_X86_KERNELS)
extern const Loops loops_avx2;
extern const Loops loops_avx512;
#endif

const Loops& loops_of([[maybe_unused]] const Kernels& kernels) {
#if defined(RDMCORE_X86_KERNELS)
  const std::string_view name = kernels.name;
  if (name == "avx2") return loops_avx2;
  if (name == "avx512") return loops_avx512;
#endif
  return loops_baseline;
}

}  // namespace rdmcore::ci
