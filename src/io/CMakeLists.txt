# The interfaces and coroutine tools, which are all that the engine and the simulator need.
add_library(nmraid_async STATIC sync.cpp)
target_link_libraries(nmraid_async PUBLIC nmraid_base)
