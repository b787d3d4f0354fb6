# NVIDIA's PyPI packages have no unversioned libraries, so CMake's own CUDA support misses them.
# Only the kernels need nvcc, and a custom command compiles each file of them.

set(includes -I${CMAKE_CURRENT_SOURCE_DIR} -I${PROJECT_SOURCE_DIR}/cpp)
set(cuda_arguments -std=c++20 -O3 --extended-lambda -Xcompiler=-fPIC,-fvisibility=hidden -ccbin ${CMAKE_CXX_COMPILER}
                   ${includes})
if(RDMCORE_WERROR)
  list(APPEND cuda_arguments --Werror=all-warnings)
endif()

# Sets `objection` to the first error of a compiler's command, if it fails on `file`.
function(try_building file)
  execute_process(
    COMMAND ${ARGN} -c ${CMAKE_CURRENT_SOURCE_DIR}/${file} -o ${CMAKE_CURRENT_BINARY_DIR}/trial.o
    RESULT_VARIABLE failed OUTPUT_VARIABLE output ERROR_VARIABLE output)
  if(failed)
    string(REGEX MATCH "(error|fatal) *:[^\n]*" error "${output}\nerror: ${failed}")
    set(objection "cannot compile ${file} (${error})" PARENT_SCOPE)
  endif()
endfunction()

# Sets `objection` to why the toolkit under `root` will not do, or else `cuda_libraries`.
function(examine_toolkit root)
  # Before CUDA 13, cuSOLVER's eigensolver counts in 32 bits, and before 12.6.2 it takes no batch.
  execute_process(COMMAND ${root}/bin/nvcc --version OUTPUT_VARIABLE banner ERROR_QUIET)
  if(banner MATCHES "release ([0-9.]+)" AND CMAKE_MATCH_1 VERSION_LESS 13)
    set(objection "is CUDA ${CMAKE_MATCH_1}, and 13 or later is needed" PARENT_SCOPE)
    return()
  endif()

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
  if(lacking)
    list(JOIN lacking ", " lacking)
    set(objection "lacks ${lacking}" PARENT_SCOPE)
    return()
  endif()

  # These two call all that is needed of cuBLAS and cuSOLVER, and of nvcc.
  set(objection "")
  try_building(library.cpp ${CMAKE_CXX_COMPILER} -std=c++20 -isystem ${root}/include ${includes})
  if(NOT objection)
    try_building(kernels/quantum.cu ${root}/bin/nvcc ${cuda_arguments})
  endif()
  set(objection "${objection}" PARENT_SCOPE)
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
list(REMOVE_DUPLICATES roots)
if(CUDAToolkit_ROOT)
  set(roots ${CUDAToolkit_ROOT})
endif()

set(findings "")
foreach(root IN LISTS roots)
  if(IS_DIRECTORY ${root})
    examine_toolkit(${root})
    if(NOT objection)
      set(cuda_root ${root})
      break()
    endif()
    string(APPEND findings "; the toolkit in ${root} ${objection}")
  endif()
endforeach()

if(NOT cuda_root)
  set(reason "no usable CUDA toolkit was found${findings}")
  if(NOT RDMCORE_CUDA STREQUAL "AUTO")
    message(FATAL_ERROR "RDMCORE_CUDA is set, and ${reason}\n"
                        "Let pip build in isolation, set CUDA_HOME, or unset RDMCORE_CUDA.")
  endif()
  message(STATUS "rdmcore: building for the CPU only, as ${reason}")
  # pip hides that message, so the package keeps the reason for backends/devices.py.
  file(WRITE ${CMAKE_CURRENT_BINARY_DIR}/why_no_cuda.txt "${reason}")
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/why_no_cuda.txt DESTINATION rdmcore COMPONENT reason)
  return()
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
