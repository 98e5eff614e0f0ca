# The same addon as binding.gyp, for cmake-js. See docs/internals/testing.md for the sanitizer run.
cmake_minimum_required(VERSION 3.15)
project(xen_argo CXX)

set(XEN_ARGO_SANITIZE "" CACHE STRING "What to give -fsanitize, such as address,undefined")

file(GLOB sources CONFIGURE_DEPENDS "*.cc")
add_library(xen_argo MODULE ${sources})
set_target_properties(xen_argo PROPERTIES PREFIX "" SUFFIX ".node" CXX_VISIBILITY_PRESET hidden)
target_compile_features(xen_argo PRIVATE cxx_std_17)
target_compile_options(xen_argo PRIVATE -Wall -Wextra $<$<BOOL:$ENV{XEN_ARGO_WERROR}>:-Werror>)
target_compile_definitions(xen_argo PRIVATE
  NAPI_VERSION=9 NAPI_CPP_EXCEPTIONS NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS)

execute_process(
  COMMAND node -p "path.dirname(require.resolve('node-addon-api'))"
  WORKING_DIRECTORY ${CMAKE_CURRENT_SOURCE_DIR}
  OUTPUT_VARIABLE addon_api OUTPUT_STRIP_TRAILING_WHITESPACE)
target_include_directories(xen_argo SYSTEM PRIVATE ${CMAKE_JS_INC} ${addon_api})

if(XEN_ARGO_SANITIZE)
  set(sanitizers -O1 -fsanitize=${XEN_ARGO_SANITIZE} -fno-sanitize-recover=all -fno-omit-frame-pointer)
  target_compile_options(xen_argo PRIVATE ${sanitizers})
  target_link_options(xen_argo PRIVATE ${sanitizers})
endif()
