# lib/setup/gyp.ts says the same for machines without CMake.
cmake_minimum_required(VERSION 3.18)
project(sparsetorch CXX)

if(NOT EXISTS "${LIBTORCH}/include/ATen/ATen.h")
  message(FATAL_ERROR "Build with `sparsetorch setup`, or pass -DLIBTORCH=<folder with include/ and lib/>.")
endif()

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(-Wall)
include_directories(native)

# Parsing libtorch's headers is most of the build, so each folder is compiled as one unit.
function(add_torch_objects name)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS native/${name}/*.cpp)
  # These are compiled once for each instruction set, below.
  list(FILTER sources EXCLUDE REGEX "/kernels/cpu/[^/]*$")
  add_library(${name} OBJECT ${sources})
  set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_include_directories(${name} SYSTEM PRIVATE "${LIBTORCH}/include"
                             "${LIBTORCH}/include/torch/csrc/api/include")
endfunction()

add_torch_objects(binding)
target_include_directories(binding SYSTEM PRIVATE ${CMAKE_JS_INC})
target_compile_definitions(binding PRIVATE NAPI_VERSION=8 NAPI_CPP_EXCEPTIONS
                           NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS)

add_torch_objects(kernels)

add_torch_objects(distributed)
target_include_directories(distributed SYSTEM PRIVATE native/distributed)
target_compile_definitions(distributed PRIVATE USE_C10D_GLOO)
if(CUDA_HEADERS)
  string(REPLACE ":" ";" CUDA_HEADERS "${CUDA_HEADERS}")
  target_include_directories(distributed SYSTEM PRIVATE ${CUDA_HEADERS})
  target_compile_definitions(distributed PRIVATE USE_C10D_NCCL)
endif()

add_library(sparsetorch SHARED ${CMAKE_JS_SRC})
# Set-up puts a link to libtorch beside the addon, so the binary holds no path of this machine.
if(APPLE)
  set(ORIGIN "@loader_path")
else()
  set(ORIGIN "$ORIGIN")
endif()
set_target_properties(sparsetorch PROPERTIES PREFIX "" SUFFIX ".node" BUILD_WITH_INSTALL_RPATH ON
                                             INSTALL_RPATH "${ORIGIN}/libtorch/lib")
target_link_directories(sparsetorch PRIVATE "${LIBTORCH}/lib")
target_link_libraries(sparsetorch PRIVATE binding kernels distributed torch_cpu c10 ${CMAKE_JS_LIB})

# Loading this library is what gives libtorch its CUDA operators.
if(EXISTS "${LIBTORCH}/lib/libtorch_cuda.so")
  target_link_libraries(sparsetorch PRIVATE -Wl,--no-as-needed torch_cuda c10_cuda)
endif()

# at::parallel_for is an inline OpenMP loop: without this flag it runs on one thread.
if(APPLE)
  # libtorch brings its own OpenMP library, and a second one in the process would crash. So none is linked:
  # its functions are found as the addon loads, as Node's are.
  target_compile_options(kernels PRIVATE "SHELL:-Xclang -fopenmp")
  target_link_options(sparsetorch PRIVATE "SHELL:-undefined dynamic_lookup")
else()
  find_package(OpenMP)
  if(OpenMP_CXX_FOUND)
    target_link_libraries(kernels PUBLIC OpenMP::OpenMP_CXX)
  endif()
endif()

# Operators stay registered in libtorch, so a worker's exit must not unload their code.
if(NOT APPLE)
  target_link_options(sparsetorch PRIVATE "LINKER:-z,nodelete")
endif()

# The inner loops, once for each instruction set. No contraction into FMA, so that all agree.
function(add_loops isa)
  add_library(loops_${isa} OBJECT native/kernels/cpu/layer_loops.cpp native/kernels/cpu/loops.cpp)
  target_compile_definitions(loops_${isa} PRIVATE SPARSETORCH_ISA=${isa})
  target_compile_options(loops_${isa} PRIVATE -O3 -fno-math-errno -fno-trapping-math -ffp-contract=off ${ARGN})
  target_link_libraries(sparsetorch PRIVATE loops_${isa})
endfunction()

add_loops(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_loops(avx2 -mavx2 -mfma)
  add_loops(avx512 -mavx512f -mavx512bw -mavx512dq -mavx512vl -mfma -mprefer-vector-width=512)
endif()
