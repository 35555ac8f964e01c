find_package(nlohmann_json REQUIRED)
pkg_check_modules(BLKID REQUIRED IMPORTED_TARGET blkid)

add_library(nmraid_client STATIC client.cpp)
add_library(nmraid::client ALIAS nmraid_client)
set_target_properties(nmraid_client PROPERTIES POSITION_INDEPENDENT_CODE ON EXPORT_NAME client)
target_compile_features(nmraid_client PUBLIC cxx_std_17)
target_include_directories(nmraid_client
  PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>
         $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
install(TARGETS nmraid_client EXPORT nmraidTargets COMPONENT development)

add_library(nmraid_control STATIC
  acceptor.cpp advice.cpp commands.cpp config.cpp discovery.cpp files.cpp hook.cpp json.cpp
  member_checks.cpp metrics.cpp places.cpp remembered.cpp reports.cpp request.cpp server.cpp
  settings.cpp)
target_link_libraries(nmraid_control
  PUBLIC nmraid_client nmraid_code nmraid_io nmraid_jobs nlohmann_json::nlohmann_json
  PRIVATE PkgConfig::BLKID)
# No client data passes through here, and JSON takes long to optimise.
target_compile_options(nmraid_control PRIVATE -O1)
