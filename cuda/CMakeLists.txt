# NVIDIA's PyPI packages have no unversioned libraries, so CMake's own CUDA support misses them.
# Only the kernels need nvcc, and a custom command compiles each file of them.

set(cuda_arguments -std=c++20 -O3 --extended-lambda -Xcompiler=-fPIC,-fvisibility=hidden -ccbin ${CMAKE_CXX_COMPILER}
                   -I${CMAKE_CURRENT_SOURCE_DIR} -I${PROJECT_SOURCE_DIR}/cpp)
if(RDMCORE_WERROR)
  list(APPEND cuda_arguments --Werror=all-warnings)
endif()

# Sets `missing` to what the toolkit under `root` lacks, and `cuda_libraries` to what it has.
function(examine_toolkit root)
  set(lacking "")
  set(libraries "")
  foreach(file bin/nvcc include/cuda_runtime.h include/cublas_v2.h include/cusolverDn.h)
    if(NOT EXISTS ${root}/${file})
      list(APPEND lacking ${file})
    endif()
  endforeach()
  foreach(names "cudart;libcudart.so.13" "cublas;libcublas.so.13" "cusolver;libcusolver.so.12")
    unset(library)
    find_library(library NAMES ${names} PATHS ${root}/lib ${root}/lib64 NO_DEFAULT_PATH NO_CACHE)
    list(GET names 0 name)
    if(library)
      list(APPEND libraries ${library})
    else()
      list(APPEND lacking lib${name})
    endif()
  endforeach()
  if(NOT lacking)
    execute_process(
      COMMAND ${root}/bin/nvcc ${cuda_arguments} -c ${CMAKE_CURRENT_SOURCE_DIR}/kernels/quantum.cu -o
              ${CMAKE_CURRENT_BINARY_DIR}/trial.o
      RESULT_VARIABLE failed ERROR_VARIABLE complaint OUTPUT_QUIET)
    if(failed)
      set(lacking "an nvcc that works with this C++ compiler: ${complaint}")
    endif()
  endif()
  list(JOIN lacking ", " lacking)
  set(missing "${lacking}" PARENT_SCOPE)
  set(cuda_libraries ${libraries} PARENT_SCOPE)
endfunction()

execute_process(
  COMMAND ${Python_EXECUTABLE} -c
          "import nvidia; print(*(path + '/cu13' for path in nvidia.__path__), sep=';', end='')"
  OUTPUT_VARIABLE roots ERROR_QUIET)
find_program(nvcc_on_path nvcc NO_CACHE)
list(APPEND roots $ENV{CUDA_HOME} $ENV{CUDA_PATH})
if(nvcc_on_path)
  file(REAL_PATH ${nvcc_on_path} nvcc_on_path)
  get_filename_component(root_on_path ${nvcc_on_path}/../.. ABSOLUTE)
  list(APPEND roots ${root_on_path})
endif()
list(APPEND roots /usr/local/cuda)

set(findings "")
foreach(root IN LISTS roots)
  examine_toolkit(${root})
  if(NOT missing)
    set(cuda_root ${root})
    break()
  endif()
  string(APPEND findings "\n  ${root} lacks ${missing}")
endforeach()

if(NOT cuda_root)
  if(RDMCORE_CUDA STREQUAL "AUTO")
    message(STATUS "rdmcore: building for the CPU only, as no CUDA toolkit is complete:${findings}")
    return()
  endif()
  message(FATAL_ERROR "RDMCORE_CUDA is set, and no complete CUDA toolkit was found:${findings}\n"
                      "Let pip build in isolation, set CUDA_HOME, or unset RDMCORE_CUDA.")
endif()
message(STATUS "rdmcore: building the CUDA back end with ${cuda_root}")

set(kernel_objects "")
foreach(name group quantum windows)
  add_custom_command(
    OUTPUT ${name}.o
    COMMAND ${cuda_root}/bin/nvcc ${cuda_arguments} -arch=all-major -MD -MF ${name}.d -c
            ${CMAKE_CURRENT_SOURCE_DIR}/kernels/${name}.cu -o ${name}.o
    DEPENDS kernels/${name}.cu
    DEPFILE ${name}.d
    VERBATIM)
  list(APPEND kernel_objects ${CMAKE_CURRENT_BINARY_DIR}/${name}.o)
endforeach()
pybind11_add_module(
  _cuda ${PROJECT_SOURCE_DIR}/cpp/bindings/cuda_module.cpp blocks.cpp device.cpp library.cpp
  propagators.cpp pseudoinverse.cpp queue.cpp record.cpp sliding.cpp steady.cpp whitened.cpp
  ${kernel_objects})
target_include_directories(_cuda PRIVATE .)
target_include_directories(_cuda SYSTEM PRIVATE ${cuda_root}/include)
target_link_libraries(_cuda PRIVATE rdmcore_core ${cuda_libraries})

# PyPI's libraries lie beside the installed package; a system toolkit stays where it is.
set(search_path "$ORIGIN/../nvidia/cu13/lib")
if(NOT cuda_root MATCHES "/nvidia/cu13$")
  list(PREPEND search_path ${cuda_root}/lib64 ${cuda_root}/lib)
endif()
set_target_properties(_cuda PROPERTIES INSTALL_RPATH "${search_path}")
install(TARGETS _cuda DESTINATION rdmcore)
