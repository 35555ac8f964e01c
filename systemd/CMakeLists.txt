# The units name programs without a folder, so they work under /usr and /usr/local alike.
install(FILES nmraid@.service nmraid-attach@.service nmraid-rejoin@.service nmraid-scrub@.service
              nmraid-scrub@.timer nmraid-volume@.service nmraid-arrays.target
        DESTINATION lib/systemd/system)
install(FILES 61-nmraid-volume.rules 69-nmraid.rules DESTINATION lib/udev/rules.d)
# A schedule must work as soon as it is set, so its timer is always enabled.
install(FILES nmraid-schedule.timer nmraid-schedule.service nmraid-sync.service
        DESTINATION lib/systemd/system)
install(DIRECTORY timers.target.wants DESTINATION lib/systemd/system)
install(PROGRAMS nmraid-shutdown nmraid-volume-unit DESTINATION ${CMAKE_INSTALL_SBINDIR})
