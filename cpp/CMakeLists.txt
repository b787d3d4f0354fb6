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

# Compiles FOLDER/instance.cpp into `library`, once for each instruction set.
function(add_instances library folder)
  set(instruction_sets baseline)
  set(flags_avx2 -mavx2 -mfma)
  set(flags_avx512 ${flags_avx2} -mavx512f -mavx512vl -mavx512dq)
  if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
    list(APPEND instruction_sets avx2 avx512)
    target_compile_definitions(${library} PRIVATE RDMCORE_X86_KERNELS)
  endif()
  foreach(isa IN LISTS instruction_sets)
    set(name ${folder}_${isa})
    add_library(${name} OBJECT ${folder}/instance.cpp)
    target_include_directories(${name} PRIVATE ${CMAKE_CURRENT_FUNCTION_LIST_DIR})
    target_compile_definitions(${name} PRIVATE RDMCORE_ISA=${isa} RDMCORE_INSTANCE=${name})
    target_compile_options(${name} PRIVATE -ffp-contract=fast -fno-tree-vectorize ${flags_${isa}})
    target_sources(${library} PRIVATE $<TARGET_OBJECTS:${name}>)
  endforeach()
endfunction()

add_instances(rdmcore_core kernels)
