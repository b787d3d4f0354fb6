cmake_minimum_required(VERSION 3.24)
project(rdmcore LANGUAGES CXX)

option(RDMCORE_WERROR "Treat compiler warnings as errors" OFF)
set(RDMCORE_CUDA AUTO CACHE STRING "Build the CUDA back end: ON, OFF, or AUTO where it can be")

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
# Link-time optimisation could move code between the instruction sets.
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "rdmcore's kernels need GCC or Clang, found ${CMAKE_CXX_COMPILER_ID}")
endif()

add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra;-Wpedantic;-fno-math-errno>")
if(RDMCORE_WERROR)
  add_compile_options($<$<COMPILE_LANGUAGE:CXX>:-Werror>)
endif()

add_subdirectory(cpp)
add_subdirectory(cpp/ci)

set(PYBIND11_FINDPYTHON ON)
find_package(pybind11 CONFIG REQUIRED)
pybind11_add_module(_core cpp/bindings/core_module.cpp)
target_link_libraries(_core PRIVATE rdmcore_ci)
target_compile_definitions(
  _core PRIVATE RDMCORE_COMPILER="${CMAKE_CXX_COMPILER_ID} ${CMAKE_CXX_COMPILER_VERSION}")
install(TARGETS _core DESTINATION rdmcore)
if(RDMCORE_CUDA)
  add_subdirectory(cuda)
endif()
