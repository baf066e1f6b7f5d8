cmake_minimum_required(VERSION 3.24)
project(vipfast LANGUAGES CXX)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR WIN32)
  message(FATAL_ERROR "vipfast needs GCC or Clang on a POSIX system; on Windows, use WSL")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)
set(PYBIND11_FINDPYTHON ON)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)

pybind11_add_module(_native NO_EXTRAS
  csrc/cpu/bindings.cpp
  csrc/cpu/engine.cpp
  csrc/cpu/packed_model.cpp
  csrc/cpu/thread_pool.cpp
  csrc/cpu/training_layer.cpp
  csrc/cpu/workspace.cpp)
target_compile_options(_native PRIVATE -Wall -Wextra)
target_link_libraries(_native PRIVATE Threads::Threads)

function(add_kernels isa lanes)
  add_library(kernels_${isa} OBJECT csrc/cpu/kernels/forward.cpp)
  target_compile_definitions(kernels_${isa} PRIVATE VIPFAST_ISA=${isa} VIPFAST_LANES=${lanes})
  # GCC 12 reports its own AVX-512 headers as uninitialised. On aarch64 it would also move a tile's
  # loads so far ahead that the sums no longer fit the registers.
  set(for_gcc -Wno-maybe-uninitialized -Wno-uninitialized -fno-schedule-insns)
  target_compile_options(kernels_${isa} PRIVATE
    -Wall -Wextra -Wno-psabi "$<$<CXX_COMPILER_ID:GNU>:${for_gcc}>" -ffp-contract=fast -fno-math-errno)
  target_link_libraries(_native PRIVATE kernels_${isa})
endfunction()

add_kernels(baseline 4)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  add_kernels(avx2 8)
  add_kernels(avx512 16)
  target_compile_definitions(_native PRIVATE VIPFAST_X86)
endif()
install(TARGETS _native DESTINATION vipfast)

# The GPU's input stage. Without it, PyTorch does that stage.
set(VIPFAST_CUDA AUTO CACHE STRING "Build the CUDA input stage: AUTO, ON or OFF")
if(VIPFAST_CUDA STREQUAL "AUTO")
  include(CheckLanguage)
  check_language(CUDA)
endif()
if(CMAKE_CUDA_COMPILER AND VIPFAST_CUDA OR VIPFAST_CUDA STREQUAL "ON")
  enable_language(CUDA)
  # PTX for the oldest lets the driver compile for any GPU that is not listed.
  set(architectures 75 80-real 86-real)
  if(CMAKE_CUDA_COMPILER_VERSION VERSION_GREATER_EQUAL 11.8)
    list(APPEND architectures 89-real 90-real)
  endif()
  if(CMAKE_CUDA_COMPILER_VERSION VERSION_GREATER_EQUAL 12.8)
    list(APPEND architectures 100-real 120-real)
  endif()
  set(VIPFAST_CUDA_ARCHITECTURES "" CACHE STRING "Build the input stage for these GPUs alone")
  if(VIPFAST_CUDA_ARCHITECTURES)
    set(architectures ${VIPFAST_CUDA_ARCHITECTURES})
  endif()
  if(NOT CMAKE_CUDA_RUNTIME_LIBRARY)
    set(CMAKE_CUDA_RUNTIME_LIBRARY Static)
  endif()
  pybind11_add_module(_cuda NO_EXTRAS csrc/cuda/bindings.cpp csrc/cuda/token_stage.cu)
  set_target_properties(_cuda PROPERTIES CUDA_ARCHITECTURES "${architectures}" CUDA_STANDARD 17)
  install(TARGETS _cuda DESTINATION vipfast)
endif()
