#pragma once

#include <gtest/gtest.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <csignal>
#include <cstdlib>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <optional>
#include <random>
#include <string>
#include <vector>

#include "async/device.h"
#include "async/sync.h"
#include "os/event_loop.h"

namespace nmraid::test {

// Ends a test whose condition never comes true, and names the cause, before ctest's timeout does.
template <typename Condition, typename Pause>
void poll_until(Condition condition, Pause pause) {
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::minutes(2);
  while (!condition()) {
    require(std::chrono::steady_clock::now() < deadline, "what a test waits for happens");
    pause(std::chrono::milliseconds(1));
  }
}

// A folder that is removed with all it holds.
class Scratch {
 public:
  explicit Scratch(const std::string& parent = std::filesystem::temp_directory_path())
      : path_(parent + "/nmraid-test-XXXXXX") {
    require(mkdtemp(path_.data()) != nullptr, "a scratch folder can be made");
  }
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;
  ~Scratch() { std::filesystem::remove_all(path_); }

  std::string operator/(const std::string& name) const { return path_ + "/" + name; }

  std::string write(const std::string& name, const std::string& text) const {
    std::ofstream(*this / name) << text;
    return *this / name;
  }
  std::string sparse_file(const std::string& name, uint64_t size) const {
    std::filesystem::resize_file(write(name, ""), size);
    return *this / name;
  }

 private:
  std::string path_;
};

// Another program, which is killed if it still runs at the end.
class Child {
 public:
  explicit Child(std::vector<std::string> words) {
    std::vector<char*> argv(words.size() + 1);
    std::ranges::transform(words, argv.begin(), [](std::string& word) { return word.data(); });
    require(posix_spawnp(&pid_, argv[0], nullptr, nullptr, argv.data(), environ) == 0,
            "the programs that the tests use are installed");
  }
  Child(const Child&) = delete;
  Child& operator=(const Child&) = delete;
  ~Child() {
    if (pid_ != 0) kill(pid_, SIGKILL);
    wait();
  }

  int wait() {
    int status = 0;
    if (pid_ != 0) waitpid(std::exchange(pid_, 0), &status, 0);
    return status;
  }
  void signal(int number) const { kill(pid_, number); }

 private:
  pid_t pid_ = 0;
};

// Makes `folder` with a new authority and its certificates for a server at 127.0.0.1 and a client.
inline void make_certificates(const std::string& folder) {
  std::filesystem::create_directory(folder);
  Child script({"sh", "-ec", R"(
    cd "$0"; exec >log 2>&1
    printf 'cn=authority\nca\ncert_signing_key\n' >ca.info
    printf 'cn=localhost\nip_address=127.0.0.1\ntls_www_server\nsigning_key\n' >server.info
    printf 'cn=client\ntls_www_client\nsigning_key\n' >client.info
    for who in ca server client; do certtool -p --key-type ecdsa --outfile $who-key.pem; done
    certtool -s --load-privkey ca-key.pem --template ca.info --outfile ca-cert.pem
    for who in server client; do
      certtool -c --load-ca-certificate ca-cert.pem --load-ca-privkey ca-key.pem \
        --load-privkey $who-key.pem --template $who.info --outfile $who-cert.pem
    done)",
                folder});
  require(script.wait() == 0, "certtool makes certificates");
}

inline Buffer random_bytes(size_t size, uint64_t seed) {
  Buffer bytes = Buffer::allocate(size);
  // Word by word, with a generator that keeps sanitizers quick.
  uint64_t word = std::mt19937_64(seed)();
  uint8_t* data = bytes.data();
  for (size_t at = 0; at < size; at += sizeof word) {
    word = word * 6364136223846793005U + 1442695040888963407U;
    const uint64_t mixed = word ^ word >> 32;
    std::memcpy(data + at, &mixed, size - at < sizeof word ? size - at : sizeof word);
  }
  return bytes;
}

inline bool same(Bytes one, Bytes other) {
  return one.size() == other.size() && std::memcmp(one.data(), other.data(), one.size()) == 0;
}

// `bytes` as pieces of `size`.
inline Buffers cut(const Buffer& bytes, size_t size) {
  Buffers pieces;
  for (size_t at = 0; at < bytes.size(); at += size) {
    pieces.push_back(bytes.slice(at, std::min(size, bytes.size() - at)));
  }
  return pieces;
}

inline Task<int> perform(Runtime& runtime, Device& device, IoRequest request) {
  Signal finished(runtime);
  std::optional<int> result;
  device.submit(request, [&](int error) {
    result = error;
    finished.notify();
  });
  while (!result) co_await finished.wait();
  co_return *result;
}

// Runs each test with io_uring, where that is allowed, and with the thread pool.
class LoopTest : public testing::TestWithParam<bool> {
 protected:
  int read(Device& device, uint64_t offset, Buffers into) {
    return loop->run(perform(*loop, device, {IoKind::read, offset, std::move(into)}));
  }
  int write(Device& device, uint64_t offset, Buffers from) {
    return loop->run(perform(*loop, device, {IoKind::write, offset, std::move(from)}));
  }
  int flush(Device& device) { return loop->run(perform(*loop, device, {IoKind::flush, 0, {}})); }

  template <typename Condition>
  void run_until(Condition condition) {
    poll_until(condition, [this](Duration span) { loop->run(sleep_for(*loop, span)); });
  }

  Scratch scratch;
  std::unique_ptr<EventLoop> loop =
      std::move(*EventLoop::create({.threads = 2, .allow_io_uring = GetParam()}));
};

#define ON_BOTH_BACKENDS(suite)                                                  \
  INSTANTIATE_TEST_SUITE_P(On, suite, testing::Bool(), [](const auto& backend) { \
    return backend.param ? "IoUring" : "ThreadPool";                             \
  })

}  // namespace nmraid::test
