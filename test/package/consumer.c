/* The same as consumer.cc, through the C interface. */
#include <stdio.h>

#include <memimg/memimg.h>

int main(int argc, char** argv) {
  memimg_snapshot* snapshot = NULL;
  const memimg_process* processes = NULL;
  size_t count = 0;
  const int failed = argc != 2 || memimg_open(argv[1], NULL, &snapshot) != MEMIMG_OK ||
                     memimg_processes(snapshot, &processes, &count) != MEMIMG_OK;
  puts(failed ? memimg_last_error() : processes[0].name);
  memimg_close(snapshot);
  return failed;
}
