/* A filesystem of one directory, in which every name is the same file of 8 KiB.
 *
 * Usage: fuse-server DIRECTORY [PROGRAM...]. It mounts there, prints a line or starts the program,
 * and serves. Nothing is cached but pages. A file whose name begins with
 * "direct" is read with direct I/O, which pins the reader's buffer; for such a read it prints a
 * line, and answers half a second later. */
#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <stdio.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

enum { kRootNode = 1, kPlainNode, kDirectNode, kFileBytes = 8192 };

static int device;

static void reply(const struct fuse_in_header* request, int error, const void* body, size_t size) {
  struct fuse_out_header header = {sizeof header + size, error, request->unique};
  const struct iovec parts[] = {{&header, sizeof header}, {(void*)body, size}};
  if (writev(device, parts, 2) < 0) perror("a reply was refused");
}

static struct fuse_attr attributes_of(uint64_t node) {
  return (struct fuse_attr){.ino = node,
                            .size = kFileBytes,
                            .nlink = 1,
                            .mode = (node == kRootNode ? S_IFDIR : S_IFREG) | 0777};
}

static void say(const char* line) {
  puts(line);
  fflush(stdout);
}

static void serve(const struct fuse_in_header* request) {
  static char contents[kFileBytes];
  const void* body = request + 1;
  const uint64_t node = request->nodeid;
  if (request->opcode == FUSE_INIT) {
    const struct fuse_init_out out = {.major = 7, .minor = 31, .max_write = 4096};
    reply(request, 0, &out, sizeof out);
  } else if (request->opcode == FUSE_LOOKUP) {
    const uint64_t found = strncmp(body, "direct", 6) == 0 ? kDirectNode : kPlainNode;
    const struct fuse_entry_out out = {.nodeid = found, .attr = attributes_of(found)};
    reply(request, 0, &out, sizeof out);
  } else if (request->opcode == FUSE_GETATTR) {
    const struct fuse_attr_out out = {.attr = attributes_of(node)};
    reply(request, 0, &out, sizeof out);
  } else if (request->opcode == FUSE_OPEN) {
    const struct fuse_open_out out = {.open_flags =
                                          node == kDirectNode ? FOPEN_DIRECT_IO : FOPEN_KEEP_CACHE};
    reply(request, 0, &out, sizeof out);
  } else if (request->opcode == FUSE_READ) {
    if (node == kDirectNode) {
      say("reading");
      usleep(500000);
    }
    const uint32_t size = ((const struct fuse_read_in*)body)->size;
    reply(request, 0, memset(contents, 'f', kFileBytes), size < kFileBytes ? size : kFileBytes);
  } else if (request->opcode != FUSE_FORGET && request->opcode != FUSE_BATCH_FORGET &&
             request->opcode != FUSE_INTERRUPT) {
    reply(request, -ENOSYS, NULL, 0);
  }
}

int main(int argc, char** argv) {
  char options[100];
  device = open("/dev/fuse", O_RDWR | O_CLOEXEC);
  snprintf(options, sizeof options, "fd=%d,rootmode=40000,user_id=0,group_id=0", device);
  if (argc < 2 || mount("test", argv[1], "fuse", 0, options) != 0) return 1;
  if (argc > 2 && fork() == 0) return execvp(argv[2], argv + 2);
  if (argc == 2) say("mounted");
  static uint64_t request[1 << 15];
  while (read(device, request, sizeof request) > 0) serve((const struct fuse_in_header*)request);
}
