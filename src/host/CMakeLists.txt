find_package(CLI11 REQUIRED GLOBAL)
find_package(nlohmann_json REQUIRED GLOBAL)
pkg_check_modules(BLKID REQUIRED IMPORTED_TARGET blkid)
pkg_check_modules(FDISK REQUIRED IMPORTED_TARGET fdisk)

nmraid_sources(sources)
add_library(nmraid_host STATIC ${sources})
target_link_libraries(nmraid_host
  PUBLIC nmraid_client nmraid_devices nmraid_engine nlohmann_json::nlohmann_json CLI11::CLI11
  PRIVATE PkgConfig::BLKID PkgConfig::FDISK)
target_compile_definitions(nmraid_host PRIVATE NMRAID_VERSION="${PROJECT_VERSION}")
# CLI11 and JSON take long to optimise. At -O0 the hot paths would link to slow instances from here.
target_compile_options(nmraid_host PRIVATE -O1)
