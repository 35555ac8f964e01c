find_package(CLI11 REQUIRED)
pkg_check_modules(SYSTEMD REQUIRED IMPORTED_TARGET libsystemd)

# What nmraid shares with the daemon: its options, and the lock that shows it is there.
add_library(nmraid_launch STATIC command_line.cpp name_lock.cpp)
target_include_directories(nmraid_launch PUBLIC ${PROJECT_SOURCE_DIR})
target_link_libraries(nmraid_launch PUBLIC nmraid_control CLI11::CLI11)
target_compile_definitions(nmraid_launch PRIVATE NMRAID_VERSION="${PROJECT_VERSION}")
# Optimising CLI11 takes long and gains nothing.
target_compile_options(nmraid_launch PRIVATE -O0)

add_executable(nmraidd cache_file.cpp daemon.cpp endpoints.cpp main.cpp member_watch.cpp
                       privileges.cpp requests.cpp service_manager.cpp)
target_link_libraries(nmraidd PRIVATE nmraid_launch nmraid_attach nmraid_nbd PkgConfig::SYSTEMD)
target_compile_options(nmraidd PRIVATE -O1)
install(TARGETS nmraidd)
