// Puts a program on the virtual time of `air --clock=FILE`:
//
//   AIR_CLOCK=FILE AIR_NODE=3 LD_PRELOAD=clock.so srpd ...
//
// It replaces the monotonic clocks, and the main thread's waits in epoll_wait, poll and select.
// That is enough for srpd, `srpsim rogue` and babeld.
#define _GNU_SOURCE
#include "clock.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/select.h>

#define MICROSECOND 1000LL
#define MILLISECOND 1000000LL
#define SECOND 1000000000LL
// Programs take a time near zero for "never", so the clock starts as if long after boot.
#define UPTIME (1000 * SECOND)

static struct SharedClock* shared;
static struct Seat* seat;
static _Thread_local bool is_main_thread;
static __typeof__(&clock_gettime) real_clock_gettime;
static __typeof__(&epoll_wait) real_epoll_wait;
static __typeof__(&poll) real_poll;
static __typeof__(&select) real_select;

__attribute__((constructor)) static void attach(void) {
  real_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
  real_epoll_wait = dlsym(RTLD_NEXT, "epoll_wait");
  real_poll = dlsym(RTLD_NEXT, "poll");
  real_select = dlsym(RTLD_NEXT, "select");
  const char *path = getenv("AIR_CLOCK"), *node = getenv("AIR_NODE");
  int file = path && node ? open(path, O_RDWR) : -1;
  shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  if (shared == MAP_FAILED || !node || strtoul(node, NULL, 10) >= MAX_NODES) {
    fputs("clock.so: AIR_CLOCK must name air's clock file, and AIR_NODE a node\n", stderr);
    _exit(1);
  }
  close(file);
  seat = &shared->seats[strtoul(node, NULL, 10)];
  is_main_thread = true;
}

static int64_t now(void) { return __atomic_load_n(&shared->now_ns, __ATOMIC_SEQ_CST); }

int clock_gettime(clockid_t clock, struct timespec* time) {
  if (clock != CLOCK_MONOTONIC && clock != CLOCK_BOOTTIME) return real_clock_gettime(clock, time);
  // Each reading is later than the last, so that a loop that spins on the clock comes to an end.
  static _Thread_local int64_t last;
  int64_t ns = now() + UPTIME;
  last = ns > last ? ns : last + 1;
  *time = (struct timespec){last / SECOND, last % SECOND};
  return 0;
}

// A negative span never ends.
static int64_t deadline_after(int64_t span_ns) { return span_ns < 0 ? INT64_MAX : now() + span_ns; }

// Gives the turn back to `air`. False if the deadline has come. The caller then looks at its
// descriptors again. It also does so now and then out of turn, for signals and control clients.
static bool rest_until(int64_t deadline_ns) {
  if (now() >= deadline_ns) return false;
  if (seat_state(seat) == SEAT_EMPTY) seat->pid = getpid();
  seat->deadline_ns = deadline_ns;
  seat_announce(seat, SEAT_WAITING);
  seat_doze(seat, SEAT_WAITING);
  __atomic_store_n(&seat->state, SEAT_WORKING, __ATOMIC_SEQ_CST);
  return true;
}

int epoll_wait(int epoll, struct epoll_event* events, int room, int timeout) {
  if (!is_main_thread) return real_epoll_wait(epoll, events, room, timeout);
  int64_t deadline = deadline_after(timeout * MILLISECOND);
  for (;;) {
    int ready = real_epoll_wait(epoll, events, room, 0);
    if (ready != 0 || !rest_until(deadline)) return ready;
  }
}

int poll(struct pollfd* files, nfds_t count, int timeout) {
  if (!is_main_thread) return real_poll(files, count, timeout);
  int64_t deadline = deadline_after(timeout * MILLISECOND);
  for (;;) {
    int ready = real_poll(files, count, 0);
    if (ready != 0 || !rest_until(deadline)) return ready;
  }
}

int select(int limit, fd_set* reads, fd_set* writes, fd_set* errors, struct timeval* timeout) {
  if (!is_main_thread) return real_select(limit, reads, writes, errors, timeout);
  int64_t deadline =
      deadline_after(timeout ? timeout->tv_sec * SECOND + timeout->tv_usec * MICROSECOND : -1);
  fd_set *sets[3] = {reads, writes, errors}, asked[3] = {0};
  for (int set = 0; set < 3; set++) {
    if (sets[set]) asked[set] = *sets[set];
  }
  for (;;) {
    int ready = real_select(limit, reads, writes, errors, &(struct timeval){0, 0});
    if (ready != 0 || !rest_until(deadline)) return ready;
    for (int set = 0; set < 3; set++) {
      if (sets[set]) *sets[set] = asked[set];
    }
  }
}
