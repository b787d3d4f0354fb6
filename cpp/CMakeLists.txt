find_package(Threads REQUIRED)

add_library(
  rdmcore_core STATIC
  kernels/dispatch.cpp
  learning/derivatives.cpp
  learning/states.cpp
  quantum/exponential.cpp
  quantum/gauss_newton.cpp
  quantum/heisenberg.cpp
  quantum/jacobians.cpp
  quantum/linearised.cpp
  quantum/multiplier.cpp
  quantum/pure.cpp
  quantum/stepper.cpp
  quantum/taylor_action.cpp
  support/lapack.cpp
  support/team.cpp
  window/exchanging.cpp
  window/factor.cpp
  window/fits.cpp
  window/lane.cpp
  window/merging.cpp
  window/shared_products.cpp
  window/sliding.cpp
  window/steady.cpp
  window/svd.cpp
  window/triangle.cpp)
target_include_directories(rdmcore_core PUBLIC .)
target_link_libraries(rdmcore_core PUBLIC Threads::Threads)

function(add_kernels isa)
  add_library(kernels_${isa} OBJECT kernels/instance.cpp)
  target_include_directories(kernels_${isa} PRIVATE .)
  target_compile_definitions(kernels_${isa} PRIVATE RDMCORE_ISA=${isa})
  target_compile_options(kernels_${isa} PRIVATE -ffp-contract=fast -fno-tree-vectorize ${ARGN})
  target_sources(rdmcore_core PRIVATE $<TARGET_OBJECTS:kernels_${isa}>)
endfunction()

add_kernels(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx2 -mfma -mavx512f -mavx512vl -mavx512dq)
  target_compile_definitions(rdmcore_core PRIVATE RDMCORE_X86_KERNELS)
endif()
