// The file that `air` and the daemons on its virtual time all map.
#pragma once

#include <linux/futex.h>
#include <stdint.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { MAX_NODES = 256 };
enum { SEAT_EMPTY, SEAT_WORKING, SEAT_WAITING };

// One node's daemon.
struct Seat {
  uint32_t state;
  int32_t pid;
  int64_t deadline_ns;  // when its wait ends, if nothing arrives before
};

struct SharedClock {
  int64_t now_ns;
  struct Seat seats[MAX_NODES];
};

static inline uint32_t seat_state(const struct Seat* seat) {
  return __atomic_load_n(&seat->state, __ATOMIC_SEQ_CST);
}

// Sets the state, and wakes the other side.
static inline void seat_announce(struct Seat* seat, uint32_t state) {
  __atomic_store_n(&seat->state, state, __ATOMIC_SEQ_CST);
  syscall(SYS_futex, &seat->state, FUTEX_WAKE, 1, NULL, NULL, 0);
}

// Sleeps until the seat leaves `state`, a signal comes, or 50 ms of real time pass.
static inline void seat_doze(struct Seat* seat, uint32_t state) {
  const struct timespec limit = {0, 50000000};
  syscall(SYS_futex, &seat->state, FUTEX_WAIT, state, &limit, NULL, 0);
}
