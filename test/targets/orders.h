/* For a target that CRIU dumps, and that takes its orders from files in its working directory. */
#pragma once

#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Goes on as a child in a session of its own, with no descriptors, whose pid is printed. If `role`
 * is "init", the child is the first process of a pid namespace. */
static void detach(const char* role) {
  const int flags = role != NULL && strcmp(role, "init") == 0 ? CLONE_NEWPID : 0;
  if (flags != 0 && unshare(flags) != 0) abort();
  const pid_t child = getpid() == 1 ? 0 : fork(); /* A container ends with its first process. */
  if (child != 0) _exit(dprintf(STDOUT_FILENO, "%d", child) < 0);
  setsid();
  for (int descriptor = 0; descriptor < 64; ++descriptor) close(descriptor);
}

static void answer(const char* text, int number) {
  const int file = creat("answer.partial", 0600);
  dprintf(file, "%s %d", text, number);
  close(file);
  rename("answer.partial", "answer");
}

/* Answers "ready", and then passes each file called "order" to `obey`. A test looks for its
 * caller's own frame in a backtrace. */
__attribute__((noinline)) static void take_orders(void (*obey)(const char* order)) {
  answer("ready", 0);
  for (;; usleep(1000)) {
    char order[64] = {0};
    const int file = open("order", O_RDONLY);
    if (file < 0) continue;
    const ssize_t size = read(file, order, sizeof order - 1);
    close(file);
    if (size > 0 && unlink("order") == 0) obey(order);
  }
}
