pkg_check_modules(nmraid_isal REQUIRED IMPORTED_TARGET GLOBAL libisal)

nmraid_sources(sources algebra kernels codes repair)
add_library(nmraid_code STATIC ${sources})
add_library(nmraid::code ALIAS nmraid_code)
set_target_properties(nmraid_code PROPERTIES POSITION_INDEPENDENT_CODE ON EXPORT_NAME code)
target_compile_features(nmraid_code PUBLIC cxx_std_20)
target_include_directories(nmraid_code
  PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>
         $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>
  PRIVATE ${PROJECT_SOURCE_DIR}/src)
target_link_libraries(nmraid_code PRIVATE PkgConfig::nmraid_isal)
if(NMRAID_SANITIZE)
  target_compile_definitions(nmraid_code PRIVATE NMRAID_SANITIZED)
else()
  # Planning for the xor code counts over long rows, which -O2 does not vectorise.
  set_source_files_properties(algebra/field.cpp algebra/pseudo_inverse.cpp
    PROPERTIES COMPILE_OPTIONS -O3)
endif()

include(CMakePackageConfigHelpers)
set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/nmraid)
configure_package_config_file(nmraidConfig.cmake.in nmraidConfig.cmake
  INSTALL_DESTINATION ${package_dir})
write_basic_package_version_file(nmraidConfigVersion.cmake COMPATIBILITY SameMajorVersion)

install(TARGETS nmraid_code EXPORT nmraidTargets COMPONENT development)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/include/nmraid TYPE INCLUDE COMPONENT development)
install(EXPORT nmraidTargets NAMESPACE nmraid:: DESTINATION ${package_dir} COMPONENT development)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/nmraidConfig.cmake
              ${CMAKE_CURRENT_BINARY_DIR}/nmraidConfigVersion.cmake
        DESTINATION ${package_dir} COMPONENT development)
