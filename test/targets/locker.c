/* A process whose locks the kernel must reach before the process touches them again.
 *
 * Usage: locker DIRECTORY. It prints its pid and detaches. One thread waits for a
 * priority-inheriting mutex and another holds two robust ones; it then creates DIRECTORY/ready.
 * Once DIRECTORY/go is there they end, and it creates DIRECTORY/right if the locks behaved. */
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static pthread_mutex_t* inheriting;
static pthread_mutex_t* robust[2];

/* Far from all else. */
static pthread_mutex_t* make_mutex(int protocol, int robustness) {
  char* room = malloc(2 << 20);
  pthread_mutex_t* mutex = (pthread_mutex_t*)(room + (1 << 20));
  pthread_mutexattr_t attributes;
  pthread_mutexattr_init(&attributes);
  pthread_mutexattr_setprotocol(&attributes, protocol);
  pthread_mutexattr_setrobust(&attributes, robustness);
  pthread_mutex_init(mutex, &attributes);
  return mutex;
}

static void await_go(void) {
  while (access("go", F_OK) != 0) usleep(1000);
}

static void* wait_for_lock(void* unused) {
  pthread_mutex_lock(inheriting);
  return unused;
}

static void* abandon_locks(void* unused) {
  for (int i = 0; i < 2; ++i) pthread_mutex_lock(robust[i]);
  /* The low 30 bits are the owner, and the top one says that a thread waits. */
  while (*(volatile int*)inheriting >= 0) usleep(1000);
  close(creat("ready", 0600));
  await_go();
  return unused;
}

int main(int argc, char** argv) {
  if (argc != 2 || chdir(argv[1]) != 0) return 2;
  const pid_t detached = fork();
  if (detached != 0) return printf("%d", detached) < 0;
  setsid();
  for (int descriptor = 0; descriptor < 64; ++descriptor) close(descriptor);

  inheriting = make_mutex(PTHREAD_PRIO_INHERIT, PTHREAD_MUTEX_STALLED);
  robust[0] = make_mutex(PTHREAD_PRIO_NONE, PTHREAD_MUTEX_ROBUST);
  robust[1] = make_mutex(PTHREAD_PRIO_INHERIT, PTHREAD_MUTEX_ROBUST);
  pthread_mutex_lock(inheriting);
  pthread_t waiter;
  pthread_t owner;
  pthread_create(&waiter, NULL, wait_for_lock, NULL);
  pthread_create(&owner, NULL, abandon_locks, NULL);
  pthread_join(owner, NULL);
  pthread_mutex_unlock(inheriting);
  pthread_join(waiter, NULL);
  for (int i = 0; i < 2; ++i) {
    if (pthread_mutex_trylock(robust[i]) != EOWNERDEAD) return 1;
  }
  return creat("right", 0600) < 0;
}
