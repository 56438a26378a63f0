/* Shows a directory through FUSE, without the abilities that it is told to lack.
 *
 * Usage: weak-fs BACKING DIRECTORY [LACK...]. It prints a line once it is mounted. It never has
 * links, RENAME_EXCHANGE, O_TMPFILE, fallocate or chmod, and hides open files as NFS does. LACK is:
 *   edits              a file is written once, in order, and not read meanwhile
 *   directory-renames
 *   renames
 *   inodes             their numbers change at every look */
#define FUSE_USE_VERSION 31
#include <dirent.h>
#include <errno.h>
#include <fuse.h>
#include <stdio.h>
#include <string.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define CHECKED(call) ((call) < 0 ? -errno : 0)

static char** lacking;

static int lacks(const char* ability) {
  for (char** word = lacking; *word != NULL; ++word) {
    if (strcmp(*word, ability) == 0) return 1;
  }
  return 0;
}

static const char* inside(const char* path) { return path[1] == '\0' ? "." : path + 1; }

static void* on_init(struct fuse_conn_info* connection, struct fuse_config* config) {
  (void)connection;
  config->use_ino = 1;
  config->hard_remove = lacks("renames");
  if (lacks("inodes")) config->attr_timeout = 0;
  puts("mounted");
  fflush(stdout);
  return NULL;
}

static int on_getattr(const char* path, struct stat* status, struct fuse_file_info* file) {
  static ino_t looks;
  const int result =
      CHECKED(file != NULL ? fstat((int)file->fh, status) : lstat(inside(path), status));
  if (lacks("inodes")) status->st_ino = ++looks;
  return result;
}

static int on_readdir(const char* path, void* out, fuse_fill_dir_t add, off_t offset,
                      struct fuse_file_info* file, enum fuse_readdir_flags flags) {
  (void)offset, (void)file, (void)flags;
  DIR* directory = opendir(inside(path));
  if (directory == NULL) return -errno;
  /* NOLINTNEXTLINE(concurrency-mt-unsafe): there is one thread. */
  for (const struct dirent* entry; (entry = readdir(directory)) != NULL;) {
    const struct stat status = {.st_ino = entry->d_ino};
    add(out, entry->d_name, &status, 0, 0);
  }
  return closedir(directory);
}

static int on_create(const char* path, mode_t mode, struct fuse_file_info* file) {
  const int access = file->flags & O_ACCMODE;
  const int is_new = file->flags & O_CREAT;
  if (lacks("edits") && access != (is_new ? O_WRONLY : O_RDONLY)) return -EPERM;
  const int descriptor = open(inside(path), file->flags & (O_ACCMODE | O_CREAT | O_EXCL), mode);
  file->fh = descriptor;
  return CHECKED(descriptor);
}

static int on_open(const char* path, struct fuse_file_info* file) {
  return on_create(path, 0, file);
}

static int on_read(const char* path, char* out, size_t size, off_t offset,
                   struct fuse_file_info* file) {
  (void)path;
  const ssize_t got = pread((int)file->fh, out, size, offset);
  return got < 0 ? -errno : (int)got;
}

static int on_write(const char* path, const char* data, size_t size, off_t offset,
                    struct fuse_file_info* file) {
  (void)path;
  if (lacks("edits") && offset != lseek((int)file->fh, 0, SEEK_END)) return -EINVAL;
  const ssize_t put = pwrite((int)file->fh, data, size, offset);
  return put < 0 ? -errno : (int)put;
}

static int on_truncate(const char* path, off_t size, struct fuse_file_info* file) {
  if (lacks("edits")) return -EPERM;
  return CHECKED(file != NULL ? ftruncate((int)file->fh, size) : truncate(inside(path), size));
}

static int on_release(const char* path, struct fuse_file_info* file) {
  (void)path;
  return close((int)file->fh);
}

static int on_rename(const char* from, const char* to, unsigned flags) {
  struct stat status;
  if (flags != 0) return -EINVAL;
  if (lstat(inside(from), &status) != 0) return -errno;
  if (lacks("renames") || (S_ISDIR(status.st_mode) && lacks("directory-renames"))) return -ENOSYS;
  return CHECKED(rename(inside(from), inside(to)));
}

static int on_mkdir(const char* path, mode_t mode) { return CHECKED(mkdir(inside(path), mode)); }
static int on_rmdir(const char* path) { return CHECKED(rmdir(inside(path))); }
static int on_unlink(const char* path) { return CHECKED(unlink(inside(path))); }
static int on_statfs(const char* path, struct statvfs* out) {
  return CHECKED(statvfs(inside(path), out));
}

int main(int argc, char** argv) {
  if (argc < 3 || chdir(argv[1]) != 0) return 1;
  lacking = argv + 3;
  const struct fuse_operations operations = {.init = on_init,
                                             .getattr = on_getattr,
                                             .readdir = on_readdir,
                                             .create = on_create,
                                             .open = on_open,
                                             .read = on_read,
                                             .write = on_write,
                                             .truncate = on_truncate,
                                             .release = on_release,
                                             .rename = on_rename,
                                             .mkdir = on_mkdir,
                                             .rmdir = on_rmdir,
                                             .unlink = on_unlink,
                                             .statfs = on_statfs};
  struct fuse_args arguments = FUSE_ARGS_INIT(1, argv);
  struct fuse* fuse = fuse_new(&arguments, &operations, sizeof operations, NULL);
  return fuse == NULL || fuse_mount(fuse, argv[2]) != 0 || fuse_loop(fuse) != 0;
}
