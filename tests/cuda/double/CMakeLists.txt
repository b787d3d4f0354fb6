# The CUDA back end's own sources, compiled for the host against NVIDIA's headers and the stand-in.
cmake_minimum_required(VERSION 3.24)
project(rdmcore_cuda_double LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)
add_compile_options(-Wall -Wextra -Werror)
add_compile_definitions(RDMCORE_TUNED=)

set(core ${CMAKE_CURRENT_SOURCE_DIR}/../../../cpp)
set(PYBIND11_FINDPYTHON ON)
find_package(pybind11 CONFIG REQUIRED)

# A short build matters more than a fast one: few translation units, optimised only where they
# compute, and of the CPU's core only what steps a propagator.
file(GLOB backend ${BACKEND_SOURCES}/*.cpp)
file(GLOB kernels ${BACKEND_SOURCES}/kernels/*.cu)
set(libraries cublas.cpp cusolver.cpp runtime.cpp)
set(stepping kernels/instance.cpp quantum/exponential.cpp quantum/multiplier.cpp quantum/stepper.cpp
             quantum/taylor_action.cpp support/team.cpp)
list(TRANSFORM stepping PREPEND ${core}/)
list(APPEND backend ${core}/bindings/cuda_module.cpp)
set_source_files_properties(${backend} PROPERTIES UNITY_GROUP host)
set_source_files_properties(${BACKEND_SOURCES}/blocks.cpp PROPERTIES UNITY_GROUP planted)
set_source_files_properties(${libraries} PROPERTIES UNITY_GROUP libraries)
set_source_files_properties(${kernels} PROPERTIES LANGUAGE CXX)

add_library(computing OBJECT ${kernels} ${stepping} dispatch.cpp)
set_target_properties(computing PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_compile_options(computing PRIVATE -O2)
target_compile_definitions(computing PRIVATE RDMCORE_ISA=baseline)
target_include_directories(computing PUBLIC . ${BACKEND_SOURCES} ${core})
target_include_directories(computing SYSTEM PUBLIC ${CUDA_HEADERS})

pybind11_add_module(_cuda NO_EXTRAS ${backend} ${libraries})
set_target_properties(_cuda PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
find_package(Threads REQUIRED)
target_link_libraries(_cuda PRIVATE computing Threads::Threads)
# Real CUDA libraries may be loaded in the same process, and must not take the stand-in's place.
target_link_options(_cuda PRIVATE LINKER:-Bsymbolic)
