// Virtual time stands still while any daemon works, so the host's load does not show in it.
#pragma once

#include <fcntl.h>
#include <ns3/abort.h>
#include <poll.h>
#include <sys/mman.h>

#include <chrono>
#include <string>
#include <vector>

#include "clock.h"

class Turns {
 public:
  explicit Turns(const std::string& path) {
    int file = open(path.c_str(), O_RDWR | O_CREAT | O_TRUNC, 0644);
    NS_ABORT_MSG_IF(ftruncate(file, sizeof *shared), "cannot make " << path);
    void* memory = mmap(nullptr, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    NS_ABORT_MSG_IF(memory == MAP_FAILED, "cannot map " << path);
    shared = static_cast<SharedClock*>(memory);
    close(file);
  }

  // Waits until a daemon that has just been started first has nothing to do.
  void Admit(uint32_t node) {
    AwaitChange(node, SEAT_EMPTY);
    AwaitChange(node, SEAT_WORKING);
  }

  // Moves the clock on, and lets each daemon that is `stirred` or whose timer is due finish its
  // work. Adds the latter to `stirred`.
  void Give(int64_t nowNs, std::vector<bool>& stirred) {
    __atomic_store_n(&shared->now_ns, nowNs, __ATOMIC_SEQ_CST);
    for (uint32_t node = 0; node < stirred.size(); node++) {
      Seat* seat = &shared->seats[node];
      // A daemon may be at work out of turn.
      if (seat_state(seat) == SEAT_WORKING) stirred[node] = true;
      AwaitChange(node, SEAT_WORKING);
      if (seat_state(seat) == SEAT_EMPTY) continue;
      if (seat->deadline_ns <= nowNs) stirred[node] = true;
      if (stirred[node]) seat_announce(seat, SEAT_WORKING);
    }
    for (uint32_t node = 0; node < stirred.size(); node++) AwaitChange(node, SEAT_WORKING);
  }

 private:
  static bool HasEnded(pid_t pid) {
    pollfd process{static_cast<int>(syscall(SYS_pidfd_open, pid, 0)), POLLIN, 0};
    if (process.fd < 0) return true;
    bool ended = poll(&process, 1, 0) > 0;
    close(process.fd);
    return ended;
  }

  // A daemon that ends leaves its seat empty.
  void AwaitChange(uint32_t node, uint32_t state) {
    Seat* seat = &shared->seats[node];
    if (seat_state(seat) != state) return;
    auto limit = std::chrono::steady_clock::now() + std::chrono::seconds(90);
    for (seat_doze(seat, state); seat_state(seat) == state; seat_doze(seat, state)) {
      if (state == SEAT_WORKING && HasEnded(seat->pid)) return seat_announce(seat, SEAT_EMPTY);
      NS_ABORT_MSG_IF(std::chrono::steady_clock::now() > limit,
                      "node " << node << "'s daemon never waits on the virtual clock");
    }
  }

  SharedClock* shared;
};
