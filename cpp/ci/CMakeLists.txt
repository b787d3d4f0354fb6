# Operators on CI vectors. Add this folder after cpp/, whose library it links against.
add_library(rdmcore_ci STATIC density.cpp loops.cpp recurrence.cpp string_operator.cpp
                              string_table.cpp subspace.cpp)
target_link_libraries(rdmcore_ci PUBLIC rdmcore_core)

function(add_loops isa)
  add_library(loops_${isa} OBJECT loops/instance.cpp)
  target_include_directories(loops_${isa} PRIVATE ..)
  target_compile_definitions(loops_${isa} PRIVATE RDMCORE_LOOPS=loops_${isa})
  target_compile_options(loops_${isa} PRIVATE -ffp-contract=fast -fno-tree-vectorize ${ARGN})
  target_sources(rdmcore_ci PRIVATE $<TARGET_OBJECTS:loops_${isa}>)
endfunction()

add_loops(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_loops(avx2 -mavx2 -mfma)
  add_loops(avx512 -mavx2 -mfma -mavx512f -mavx512vl -mavx512dq)
  target_compile_definitions(rdmcore_ci PRIVATE RDMCORE_X86_KERNELS)
endif()
