# The core and its C++ tests, under the sanitizers that SANITIZE names.
cmake_minimum_required(VERSION 3.24)
project(rdmcore_cpp_tests LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
add_compile_options(-O1 -g1 -Wall -Wextra -Werror -D_GLIBCXX_ASSERTIONS -fsanitize=${SANITIZE}
                    -fno-sanitize-recover=all)
add_link_options(-fsanitize=${SANITIZE})

add_subdirectory(../../../cpp core)
add_subdirectory(../../../cpp/ci ci)
# Parsing the standard headers once halves the build.
set_target_properties(rdmcore_core rdmcore_ci PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
add_executable(core_tests core_tests.cpp)
target_link_libraries(core_tests PRIVATE rdmcore_core ${CMAKE_DL_LIBS})
add_executable(ci_tests ci_tests.cpp)
target_link_libraries(ci_tests PRIVATE rdmcore_ci)
