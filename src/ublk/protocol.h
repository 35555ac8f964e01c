#pragma once

#include <linux/ioctl.h>
#include <linux/ublk_cmd.h>

#include <cstdint>

// The numbers of the kernel's ublk interface that the header of Linux 6.1 lacks, and our own.
namespace nmraid::ublk {

// A device has one queue of this many requests. The kernel keeps the number that a device was made
// with, so a daemon that takes a device over must use the same.
inline constexpr uint16_t kQueueDepth = 128;

inline constexpr unsigned kSectorShift = 9;

// Since Linux 6.5: payloads are read from, and written to, the character device.
inline constexpr uint64_t kUserCopy = 1 << 7;

// Since Linux 6.16: the feature, and its command.
inline constexpr uint64_t kUpdateSize = 1 << 10;
inline constexpr unsigned kUpdateSizeCommand = 0x15;

// Where in the character device the payload of a request lies.
constexpr uint64_t payload_position(uint16_t tag) {
  return UBLKSRV_IO_BUF_OFFSET + (uint64_t{tag} << 25);
}

// Kernels may refuse a bare command number.
template <typename Argument>
constexpr uint32_t opcode(unsigned command) {
  return static_cast<uint32_t>(_IOWR('u', command, Argument));
}

}  // namespace nmraid::ublk
