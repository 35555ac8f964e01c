#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "base/result.h"
#include "os/fd.h"

// What this host knows about a block device, named by its node such as /dev/nbd0. These calls may
// wait for the device's I/O.

namespace nmraid::block_node {

struct Labelled {
  std::string node;
  std::string label;
};

// The nbd, ublk and loop devices that carry a label of nmraid's.
std::vector<Labelled> labelled();
// The one whose label starts with `label`.
std::optional<std::string> find(const std::string& label);

// A ublk device has no label of its own, so a file holds it, for find() and for udev. The file is
// named after the number that the kernel gave the disk, which it never gives again.
Status put_label(const std::string& node, const std::string& label);
std::string label_file(const std::string& node);

// KEY=VALUE lines that udev imports for the device that has this DeviceName::device in its label.
Status put_properties(const std::string& device, const std::string& lines);
void remove_properties(const std::string& device);
// Keeps udev from acting on what a ublk device holds, for as long as that has no label.
void set_unscanned(const std::string& node, bool unscanned);

bool is_loop(const std::string& node);
bool is_ublk(const std::string& node);
bool is_read_only(const std::string& node);
uint64_t size(const std::string& node);
// No read or write is in flight. Never waits.
bool is_idle(const std::string& node);

Status flush(const std::string& node);

// Sets /sys/block/NAME/queue/`setting`, where the kernel allows it.
void set_queue(const std::string& node, const char* setting, uint64_t value);

// Has the kernel read the partition table of a new device, if it has not yet.
void find_partitions(const std::string& node);

// Removes the kernel's devices for them. The partition table stays as it is.
void drop_partitions(const std::string& node);

// Opens the device so that nobody can mount it. `busy`, naming the user, when somebody has it
// mounted or open. Waits a moment for a passing reader such as udev.
Result<Fd> claim(const std::string& node);

// Points `link` at the device, and has udev and systemd take note.
Status publish(const std::string& node, const std::string& link);

// Removes `link` if it points at the device.
void unpublish(const std::string& node, const std::string& link);

}  // namespace nmraid::block_node
