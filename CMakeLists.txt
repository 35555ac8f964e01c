cmake_minimum_required(VERSION 3.25)
project(nmraid VERSION 1.2.0 DESCRIPTION "Software RAID with any number of parities" LANGUAGES CXX)

option(NMRAID_TESTS "Build the tests and benchmarks" OFF)
option(NMRAID_WERROR "Treat warnings as errors" OFF)
set(NMRAID_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined")

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()
set(CMAKE_CXX_FLAGS_RELEASE "-O2")
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)

add_compile_options(-Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wno-sign-conversion
                    -Wnon-virtual-dtor -Wno-missing-field-initializers)
if(NMRAID_WERROR)
  add_compile_options(-Werror)
endif()
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  # GCC 12 reports overlaps inside std::string that cannot happen (GCC bug 105329).
  add_compile_options(-Wno-restrict)
endif()
if(NMRAID_SANITIZE)
  add_compile_options(-O1 -g1 -fsanitize=${NMRAID_SANITIZE} -fno-sanitize-recover=all)
  add_link_options(-fsanitize=${NMRAID_SANITIZE})
  set(CMAKE_UNITY_BUILD_BATCH_SIZE 0)
endif()

# Most of a file's compile time goes to the system's headers, so files are compiled in batches, and
# a sanitized target as one unit. File-local names must therefore differ within a target.
if(NOT DEFINED CMAKE_UNITY_BUILD)
  set(CMAKE_UNITY_BUILD ON)
endif()
if(CMAKE_UNITY_BUILD)
  # GCC takes the files of a batch for headers.
  add_compile_options($<$<CXX_COMPILER_ID:GNU>:-Wno-subobject-linkage>)
endif()

include(GNUInstallDirs)
find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)
find_package(spdlog REQUIRED)

# Every source file of this folder, and of the subfolders named, into `variable`.
function(nmraid_sources variable)
  list(TRANSFORM ARGN APPEND /*.cpp OUTPUT_VARIABLE patterns)
  file(GLOB found CONFIGURE_DEPENDS *.cpp ${patterns})
  set(${variable} ${found} PARENT_SCOPE)
endfunction()

# tools/check_rooms.py says which folder may use which.
foreach(folder base code format client async array os devices nbd ublk attach host backup control)
  add_subdirectory(src/${folder})
endforeach()
add_subdirectory(daemon)
add_subdirectory(tools/cli)
add_subdirectory(systemd)
include(tools/debian/package.cmake)

if(NMRAID_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
