/* The C interface, for callers in Go, Rust, Python and other languages.
 *
 * A function that can fail returns MEMIMG_OK or an error code; memimg_last_error() then says more.
 * A snapshot may be read from many threads at once. Strings and arrays that it returns last until
 * it is closed. In a snapshot, `pid` 0 means the root process.
 *
 * A call that has more to say ends in a `result` argument. On success it is set to a struct that
 * the library allocated, which lasts, with all that it points to, until memimg_free(). On failure
 * it is set to NULL. Later releases may add fields at the end of a result and of its items, so
 * lists of them are arrays of pointers. A string is not NULL unless its comment says so.
 *
 * Options may be NULL; zero them, then set `size`, which lets later releases add fields at the end.
 * A field that is zero has its default. A flag or a non-zero field that this release does not know
 * is MEMIMG_INVALID_ARGUMENT. */
#ifndef MEMIMG_MEMIMG_H_
#define MEMIMG_MEMIMG_H_

/* NOLINTBEGIN: this header is C. */
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* It comes before the pragma so that its members, which are C++, stay hidden. */
typedef struct memimg_snapshot memimg_snapshot;

#pragma GCC visibility push(default)

typedef enum {
  MEMIMG_OK = 0,
  MEMIMG_INVALID_ARGUMENT = 1,
  MEMIMG_NOT_FOUND = 2,
  MEMIMG_PERMISSION = 3,
  MEMIMG_CORRUPT = 4,
  MEMIMG_UNSUPPORTED = 5,
  MEMIMG_MISSING_MEMORY = 6,
  MEMIMG_BUSY = 7,
  MEMIMG_IO = 8,
  MEMIMG_CANCELLED = 9
} memimg_status;

const char* memimg_version(void);
/* Of the last call that failed on this thread. */
const char* memimg_last_error(void);
/* Frees any result. NULL is allowed. */
void memimg_free(const void* result);

/* Return 0 to cancel. It is called from any thread, one call at a time. */
typedef int (*memimg_progress)(void* context, uint64_t done, uint64_t total);

enum {
  MEMIMG_REMOTE_PLAIN_HTTP = 1, /* Allow it to hosts other than loopback. */
  MEMIMG_REMOTE_FETCH = 2       /* Follow what a source names: its parent's URL, and its image. */
};

/* How to reach a URL: oci://HOST/REPOSITORY:TAG or s3://BUCKET/PREFIX/NAME. */
typedef struct {
  size_t size;
  uint32_t flags;
  uint32_t timeout_ms;           /* How long a request may make no progress; by default 30,000. */
  const char* const* identities; /* Paths of age identity files, which decrypt. */
  size_t identity_count;
  const char* const* recipients; /* Whom a push encrypts to: age1... keys, or files of them. */
  size_t recipient_count;
} memimg_remote_options;

/* For calls that have no options of their own. `flags` is 0 unless the call names some. */
typedef struct {
  size_t size;
  uint32_t flags;
  memimg_progress progress;
  void* context;
  const memimg_remote_options* remote;
} memimg_options;

typedef struct {
  uint64_t start;
  uint64_t end;
  /* Why it is missing, as a phrase and as a word such as "dont-dump"; else both are NULL. */
  const char* reason;
  const char* reason_name;
} memimg_range;

enum {
  MEMIMG_OPEN_SALVAGE = 1, /* Check every page first, and report damage as missing memory. */
  /* The rest are for a running process. All but the last are as in a dump. */
  MEMIMG_OPEN_TREE = 2,
  MEMIMG_OPEN_ALL = 4,
  MEMIMG_OPEN_LIVE = 8,
  MEMIMG_OPEN_PARTIAL = 16,
  MEMIMG_OPEN_COPY = 32 /* Copy its memory to a temporary file, and let it go at once. */
};

/* A directory that has mapped files. */
typedef struct {
  const char* directory;
  const char* mount_point; /* Where the process saw it; NULL for its root. */
} memimg_sysroot;

typedef struct {
  size_t size;
  const char* sysroot;
  memimg_progress progress;
  void* context;
  uint32_t flags;
  uint32_t timeout_ms;           /* As in a dump. */
  const char* scratch_directory; /* For copies and archives; by default $TMPDIR or /var/tmp. */
  /* If either is set: as MEMIMG_OPEN_COPY, for just these addresses. An end of 0 is the top. */
  uint64_t copy_start;
  uint64_t copy_end;
  const memimg_sysroot* sysroots; /* More of them. */
  size_t sysroot_count;
  const char*
      image; /* The container's: an OCI layout, an archive, or a name in Podman's storage. */
  const memimg_remote_options* remote;
} memimg_open_options;

/* `source` is a checkpoint, an archive of one, a core, or a running process as "/proc/PID". Unless
 * it is copied or live, a running process stays frozen until it is resumed or closed. */
memimg_status memimg_open(const char* source, const memimg_open_options* options,
                          memimg_snapshot** snapshot);
void memimg_close(memimg_snapshot* snapshot);
/* Lets a frozen process run. Reading its memory fails from then on. Otherwise does nothing. */
memimg_status memimg_resume(const memimg_snapshot* snapshot);

typedef struct {
  int32_t pid;
  int32_t parent_pid;
  const char* name;
  const char* machine;
} memimg_process;

typedef struct {
  int32_t tid;
  int32_t signal;
  const char* name;
  const void* registers; /* The general set, as PTRACE_GETREGSET gives it. */
  size_t registers_size;
} memimg_thread;

enum { MEMIMG_READ = 1, MEMIMG_WRITE = 2, MEMIMG_EXECUTE = 4, MEMIMG_SHARED = 8 };

typedef struct {
  uint64_t start;
  uint64_t end;
  uint64_t offset;
  uint32_t flags;
  const char* kind; /* As `memimg maps` prints it. */
  const char* name;
} memimg_mapping;

enum { MEMIMG_STORED = 0, MEMIMG_ZERO = 1, MEMIMG_IN_FILE = 2, MEMIMG_MISSING = 3 };

typedef struct {
  uint64_t start;
  uint64_t end;
  uint32_t kind;
  const char* reason; /* Why it is missing; else NULL. */
} memimg_extent;

uint64_t memimg_page_size(const memimg_snapshot* snapshot);
/* NULL past the last. */
const char* memimg_warning(const memimg_snapshot* snapshot, size_t index);
memimg_status memimg_processes(memimg_snapshot* snapshot, const memimg_process** items,
                               size_t* count);
memimg_status memimg_threads(memimg_snapshot* snapshot, int32_t pid, const memimg_thread** items,
                             size_t* count);
memimg_status memimg_mappings(memimg_snapshot* snapshot, int32_t pid, const memimg_mapping** items,
                              size_t* count);
memimg_status memimg_extents(memimg_snapshot* snapshot, int32_t pid, const memimg_extent** items,
                             size_t* count);

memimg_status memimg_read(const memimg_snapshot* snapshot, int32_t pid, uint64_t address, void* out,
                          size_t size);
/* Fills a fresh, zeroed mapping, touching only pages that have data. Where memory is missing, it
 * fills the rest and then returns MEMIMG_MISSING_MEMORY. */
memimg_status memimg_fill(const memimg_snapshot* snapshot, int32_t pid, uint64_t address,
                          void* mapping, size_t size);

typedef struct {
  const memimg_range* const* missing; /* Unmapped ranges too. In address order. */
  size_t missing_count;
} memimg_fill_result;

/* The same, but missing memory is in the result, and is no error. */
memimg_status memimg_fill_ex(const memimg_snapshot* snapshot, int32_t pid, uint64_t address,
                             void* mapping, size_t size, const memimg_fill_result** result);

/* One checkpoint of a chain. */
typedef struct {
  const char* directory;
  int32_t ours; /* Else CRIU's. */
  uint32_t compression;
  int64_t time_ns;   /* Since 1970. */
  int64_t frozen_ns; /* -1 if unknown. */
  uint64_t pages_stored;
  uint64_t disk_bytes;
  const char* source; /* The name under which memimg_open takes it. */
} memimg_level;

/* A file or shared object that some process maps. */
typedef struct {
  const char* path;
  const char* kind;     /* As a mapping's. */
  const char* build_id; /* In hex; empty if there is none. */
  int64_t size;         /* -1 if unknown. */
  int64_t modified_ns;  /* Since 1970; -1 if unknown. */
} memimg_file;

typedef struct {
  const char* name;
  uint64_t size;
} memimg_attachment;

/* A fact about the machine at the time of capture, such as "kernel". */
typedef struct {
  const char* name;
  const char* value;
} memimg_fact;

/* A thread that did not stop for a partial capture. memimg_threads does not list it. */
typedef struct {
  int32_t pid;
  int32_t tid;
  const char* name;
  const char* waiting; /* Its state, and the kernel function that it was in. */
  uint64_t pc;         /* 0 if unknown, as is `sp`. */
  uint64_t sp;
} memimg_unstopped;

/* What its engine did not record is empty. */
typedef struct {
  const char* engine; /* "Podman", "CRI-O" or "containerd". */
  const char* name;
  const char* id;
  const char* pod;
  const char* pod_namespace;
  const char* image;
  const char* image_id;
} memimg_container;

typedef struct {
  const char* kind; /* "process", "checkpoint", "criu-dump", "criu-pre-dump" or "core". */
  const memimg_level* const* levels; /* Newest first. */
  size_t level_count;
  const memimg_file* const* files;
  size_t file_count;
  const memimg_attachment* const* attachments;
  size_t attachment_count;
  const memimg_fact* const* facts;
  size_t fact_count;
  const memimg_unstopped* const* unstopped;
  size_t unstopped_count;
  const memimg_container* container; /* NULL unless it is of one. */
} memimg_describe_result;

memimg_status memimg_describe(const memimg_snapshot* snapshot,
                              const memimg_describe_result** result);
memimg_status memimg_read_attachment(const memimg_snapshot* snapshot, const char* name,
                                     uint64_t offset, void* out, size_t size);

enum {
  MEMIMG_DUMP_TREE = 1,
  MEMIMG_DUMP_ALL = 2,
  MEMIMG_DUMP_LIVE = 4,
  MEMIMG_DUMP_NO_SYNC = 8,
  MEMIMG_DUMP_SHARE_PAGES = 16,
  MEMIMG_DUMP_WITH_FILES = 32,
  MEMIMG_DUMP_PARTIAL = 64,    /* Go on without a thread that does not stop. */
  MEMIMG_DUMP_AUTO_DEDUP = 128 /* Dedup the chain afterwards. */
};
enum {
  MEMIMG_PLAIN = 0,
  MEMIMG_LZ4 = 1,
  MEMIMG_ZSTD = 2,
  MEMIMG_GZIP = 3 /* Cores and archives. */
};

typedef struct {
  size_t size;
  const char* parent;
  uint32_t flags;
  uint32_t compression;
  memimg_progress progress;
  void* context;
  uint32_t timeout_ms; /* How long a freeze waits for anything; by default 2,000. */
  uint32_t attach_count;
  const char* const* attach; /* Paths of other files to store. */
  const memimg_remote_options* remote;
} memimg_dump_options;

typedef struct {
  const char* directory;
  uint64_t frozen_ns; /* The longest that the target was stopped at a stretch. */
  uint64_t total_ns;
  uint64_t pages_stored;
  uint64_t pages_in_parent;
  uint64_t pages_zero;
  uint64_t pages_shared;
  uint64_t bytes_written;
  const char* tracker; /* "userfaultfd", "soft-dirty" or "hash"; NULL unless it was live. */
  const char* const* warnings;
  size_t warning_count;
  int32_t partial; /* Some thread did not stop. */
} memimg_dump_result;

memimg_status memimg_dump(int32_t pid, const char* directory, const memimg_dump_options* options);
memimg_status memimg_dump_ex(int32_t pid, const char* directory, const memimg_dump_options* options,
                             const memimg_dump_result** result);
/* Stores any snapshot as a checkpoint, and resumes a frozen process. The flags that it takes are
 * NO_SYNC, SHARE_PAGES and WITH_FILES. */
memimg_status memimg_import(const memimg_snapshot* snapshot, const char* directory,
                            const memimg_dump_options* options, const memimg_dump_result** result);

/* A flag: stay attached, and take a last checkpoint at a fatal signal. */
enum { MEMIMG_WATCH_ON_CRASH = 1 };
/* What `poll` returns. */
enum { MEMIMG_POLL_WAIT = 0, MEMIMG_POLL_CHECKPOINT = 1, MEMIMG_POLL_STOP = 2 };
/* How a watch ended. */
enum {
  MEMIMG_END_COUNT_REACHED = 0,
  MEMIMG_END_STOPPED = 1,
  MEMIMG_END_TARGET_EXITED = 2,
  MEMIMG_END_TARGET_CRASHED = 3
};

typedef struct {
  const char* url;
  const char* digest; /* Of its manifest. */
  size_t levels;
  size_t levels_sent;
  uint64_t bytes_sent;
  const char* const* warnings;
  size_t warning_count;
} memimg_push_result;

/* Sends the levels of `source` that are not there yet, and then makes `url` stand for it. */
memimg_status memimg_push(const char* source, const char* url, const memimg_options* options,
                          const memimg_push_result** result);

enum { MEMIMG_PULL_NO_SYNC = 1 };

typedef struct {
  size_t levels;
  uint64_t bytes_fetched;
  const char* const* warnings;
  size_t warning_count;
} memimg_pull_result;

/* Makes `directory` that checkpoint, with its ancestors inside it. */
memimg_status memimg_pull(const char* url, const char* directory, const memimg_options* options,
                          const memimg_pull_result** result);

typedef struct {
  const char* url;
  const char* digest;
  int64_t time_ns; /* Since 1970. */
  size_t levels;
  uint64_t size;       /* Of all its levels. */
  uint64_t level_size; /* Of the newest. */
  int32_t encrypted;
} memimg_pushed;

typedef struct {
  const memimg_pushed* const* checkpoints; /* Oldest first. */
  size_t checkpoint_count;
  const char* const* warnings;
  size_t warning_count;
} memimg_list_result;

/* The checkpoints of a repository or a prefix; or of one name and its series. */
memimg_status memimg_list(const char* url, const memimg_options* options,
                          const memimg_list_result** result);

/* What a callback is given lasts until it returns, and is not the caller's to free. */
typedef struct {
  size_t size;
  uint32_t flags;
  uint32_t every_ms; /* By default 1,000. */
  uint64_t count;    /* By default there is no limit, nor for `keep`. */
  uint64_t keep;
  /* Asked every few milliseconds between checkpoints. */
  int (*poll)(void* context);
  /* `signal` is the fatal one for the checkpoint at a crash, else 0. */
  void (*on_checkpoint)(void* context, const memimg_dump_result* result, int32_t signal);
  /* After the first, a checkpoint that finds the target traced or slow to stop is tried again. */
  void (*on_postponed)(void* context, const char* why);
  void* context;
  const char* push; /* A URL to push each checkpoint to, with the dump's `remote`. */
  void (*on_pushed)(void* context, const memimg_push_result* result);
  void (*on_push_postponed)(void* context, const char* why);
} memimg_watch_options;

typedef struct {
  uint32_t end;
} memimg_watch_result;

/* Writes live dumps as STORE/000001, 000002, ... and STORE/latest, continuing what is there. */
memimg_status memimg_watch(int32_t pid, const char* store, const memimg_dump_options* dump_options,
                           const memimg_watch_options* options, const memimg_watch_result** result);

/* How to run CRIU. A call that does needs root, and waits for it as a child: do not reap it or
 * ignore SIGCHLD. */
typedef struct {
  size_t size;
  const char* program;          /* By default "criu", from $PATH. */
  const char* const* arguments; /* Given after ours. */
  size_t argument_count;
} memimg_criu_options;

/* Has CRIU dump a process and its descendants, and leave them running. Not LIVE or PARTIAL. */
memimg_status memimg_dump_restorable(int32_t pid, const char* directory,
                                     const memimg_dump_options* options,
                                     const memimg_criu_options* criu,
                                     const memimg_dump_result** result);

enum {
  MEMIMG_SERVER_TLS = 1,      /* Naming one of its files implies this. */
  MEMIMG_SERVER_INSECURE = 2, /* Listen beyond loopback without it. */
  /* The parent is the very dump that CRIU is told came before, so CRIU may leave pages to it. */
  MEMIMG_SERVER_TRUST_TRACKING = 4
};

typedef struct {
  size_t size;
  uint32_t flags;
  uint16_t port;       /* By default the kernel picks one. */
  const char* address; /* By default 127.0.0.1. */
  /* The paths of PEM files; by default CRIU's. */
  const char* tls_authority;
  const char* tls_revoked;
  const char* tls_certificate;
  const char* tls_key;
  void (*on_listening)(void* context, uint16_t port);
  void (*on_refused)(void* context, const char* why); /* A peer failed the handshake. */
  void* context;
} memimg_server_options;

/* Receives the pages of one dump or pre-dump. Unless CRIU writes to `directory` too, that becomes a
 * checkpoint when CRIU's images are copied there. The dump flags are NO_SYNC and SHARE_PAGES. */
memimg_status memimg_serve_pages(const char* directory, const memimg_dump_options* dump_options,
                                 const memimg_server_options* options,
                                 const memimg_dump_result** result);

typedef struct {
  int32_t pid; /* Of the root process, as the caller sees it. */
  uint64_t until_running_ns;
  uint64_t total_ns;
  uint64_t pages_before;    /* In place before the processes ran. */
  uint64_t pages_lazy;      /* The rest. */
  uint64_t pages_asked_for; /* Those of the rest that faults brought in. */
  const char* const* warnings;
  size_t warning_count;
} memimg_restore_result;

enum { MEMIMG_RESTORE_LAZY = 1 /* A working set implies this. */ };

typedef struct {
  size_t size;
  uint32_t flags;
  uint32_t record_ms;      /* Write the working set, with the pages used within this time. */
  const char* working_set; /* Otherwise, a file that lists pages to put in place first. */
  const char* scratch_directory;
  /* Where a helper says why it has ended them, if the caller is killed; by default nowhere. */
  int32_t report_descriptor;
  memimg_progress progress; /* Once they run it cannot cancel, and only cuts a recording short. */
  /* For memimg_restore: the processes run. What it is given lasts until it returns. */
  void (*on_running)(void* context, const memimg_restore_result* result);
  /* For memimg_serve_lazy_pages: CRIU may be started; and its work directory, if it has one. */
  void (*on_ready)(void* context);
  const char* work_directory;
  void* context;
  const memimg_remote_options* remote;
} memimg_restore_options;

/* Has CRIU restore a checkpoint or an archive that it took. Returns once the processes run and have
 * every page. If a page cannot be given, or the caller dies first, they are killed. */
memimg_status memimg_restore(const char* source, const memimg_restore_options* options,
                             const memimg_criu_options* criu, const memimg_restore_result** result);
/* The same for a caller that runs CRIU itself: puts images in `directory`, serves one lazy restore
 * from them, and removes them. */
memimg_status memimg_serve_lazy_pages(const char* source, const char* directory,
                                      const memimg_restore_options* options,
                                      const memimg_restore_result** result);

typedef struct {
  size_t size;
  uint32_t compression; /* Not LZ4. */
  memimg_progress progress;
  void* context;
  const memimg_remote_options* remote;
} memimg_export_options;

typedef struct {
  uint64_t size; /* Of the file; of a stream, before compression. */
  const char* const* warnings;
  size_t warning_count;
} memimg_export_result;

/* Writes the archive that a container's engine restores, from one or from its import. */
memimg_status memimg_export_archive(const memimg_snapshot* snapshot, const char* path,
                                    const memimg_export_options* options,
                                    const memimg_export_result** result);
/* The descriptor may be a pipe, and stays the caller's. */
memimg_status memimg_stream_archive(const memimg_snapshot* snapshot, int descriptor,
                                    const memimg_export_options* options,
                                    const memimg_export_result** result);

typedef struct {
  size_t level;              /* 0 is the newest. */
  const char* path;          /* Of the level's directory, or of the core. */
  const memimg_range* range; /* NULL unless it is damage to known addresses. */
  const char* message;
} memimg_fault;

typedef struct {
  const memimg_fault* const* faults;
  size_t fault_count;
  size_t levels;
  uint64_t pages_checked;
  uint64_t pages_unhashed; /* CRIU's, or a core's: readable, but nothing vouches for them. */
} memimg_verify_result;

/* Checks every page of every level. Damage is in the result, and is no error. */
memimg_status memimg_verify(const char* source, const memimg_options* options,
                            const memimg_verify_result** result);

typedef struct {
  uint64_t pages_released;
  uint64_t bytes_freed;
} memimg_dedup_result;

/* Gives back the space of the ancestors' pages that `directory` does not need. The ancestors report
 * them as missing from then on. */
memimg_status memimg_dedup(const char* directory, const memimg_dedup_result** result);

enum { MEMIMG_PRUNE_DRY_RUN = 1 };

typedef struct {
  const char* const* removed;
  size_t removed_count;
  const char* const* rewritten;
  size_t rewritten_count;
  const char* const* spared; /* Old levels that a checkpoint beside the chain needs. */
  size_t spared_count;
  uint64_t bytes_freed; /* Counted only in a bucket. */
} memimg_prune_result;

/* Keeps the newest `keep` levels of the chain that ends at `directory`, and folds away the rest. */
memimg_status memimg_prune(const char* directory, uint64_t keep, const memimg_options* options,
                           const memimg_prune_result** result);

enum {
  MEMIMG_CORE_ALL = 1,
  MEMIMG_CORE_SLIM = 2, /* At the default sizes; memimg_slim takes others. */
  MEMIMG_CORE_USE_FILTER = 4,
  MEMIMG_CORE_SALVAGE = 8, /* Leave out damaged or deduplicated memory instead of failing. */
  MEMIMG_CORE_RESUME = 16  /* Resume a frozen process once it has been read, or at a failure. */
};

typedef struct {
  size_t size;
  uint32_t flags;
  uint32_t filter;
  uint32_t compression;
  memimg_progress progress;
  void* context;
} memimg_core_options;

typedef struct {
  uint64_t size; /* Of the file, holes included. */
  size_t segments;
  const memimg_range* const* missing; /* What the filter asked for and the source lacks. */
  size_t missing_count;
  int32_t partial; /* It lacks a thread that did not stop. */
} memimg_core_result;

memimg_status memimg_write_core(const memimg_snapshot* snapshot, int32_t pid, const char* path,
                                const memimg_core_options* options);
memimg_status memimg_write_core_ex(const memimg_snapshot* snapshot, int32_t pid, const char* path,
                                   const memimg_core_options* options,
                                   const memimg_core_result** result);
/* The descriptor may be a pipe, and stays the caller's. */
memimg_status memimg_stream_core(const memimg_snapshot* snapshot, int32_t pid, int descriptor,
                                 const memimg_core_options* options,
                                 const memimg_core_result** result);

enum { MEMIMG_SLIM_NO_HEAP = 1 };

typedef struct {
  size_t size;
  uint32_t flags;
  uint64_t stack_bytes; /* For each thread; by default 32 KiB. */
  uint64_t heap_bytes;  /* For what registers and stacks point to, in all; by default 64 KiB. */
} memimg_slim_options;

/* Opens a copy that holds only what a debugger needs, and resumes a frozen process. */
memimg_status memimg_slim(const memimg_snapshot* snapshot, const memimg_slim_options* options,
                          memimg_snapshot** copy);

typedef struct {
  const char* program; /* Its path in the directory; NULL if it is not there. */
} memimg_sysroot_result;

/* Fills the existing `directory` with the process's mapped files, for a debugger. */
memimg_status memimg_write_sysroot(const memimg_snapshot* snapshot, int32_t pid,
                                   const char* directory, const memimg_sysroot_result** result);

typedef struct {
  size_t size;
  uint32_t flags; /* MEMIMG_CORE_ALL and MEMIMG_CORE_SALVAGE. */
  /* Called on this thread once the files are there, with the program's path among them or NULL. */
  void (*on_mounted)(void* context, const char* program);
  void (*on_warning)(void* context, const char* message); /* Such as why a read failed. */
  memimg_progress progress;                               /* Returning 0 unmounts it. */
  void* context;
} memimg_mount_options;

/* Serves the cores, a sysroot and CRIU's images in the empty `directory`, through FUSE. Returns
 * once it is unmounted. It starts a helper process: do not reap it. */
memimg_status memimg_serve_mount(const memimg_snapshot* snapshot, int32_t pid,
                                 const char* directory, const memimg_mount_options* options);

/* With either of the last two, the pattern is UTF-8 that is converted. */
enum { MEMIMG_SEARCH_IGNORE_CASE = 1, MEMIMG_SEARCH_UTF16 = 2, MEMIMG_SEARCH_LATIN1 = 4 };

typedef struct {
  size_t size;
  uint64_t start;
  uint64_t end;        /* By default the top of memory. */
  const char* mapping; /* Only mappings whose name contains this, or whose kind is named so. */
  uint64_t alignment;
  uint64_t limit; /* Stop at this many matches; by default there is no limit. */
  memimg_progress progress;
  void* context;
  uint64_t flags;
} memimg_search_options;

typedef struct {
  const uint64_t* matches; /* In address order. */
  size_t match_count;
  const memimg_range* const* missing; /* What could not be searched. */
  size_t missing_count;
} memimg_search_result;

memimg_status memimg_search(const memimg_snapshot* snapshot, int32_t pid, const void* pattern,
                            size_t size, const memimg_search_options* options,
                            const memimg_search_result** result);

/* What some memory held from one level of a chain on. */
typedef struct {
  size_t level; /* 0 is the newest. */
  const char* source;
  int64_t time_ns;
  const void* bytes;       /* NULL if any is missing, */
  const char* reason_name; /* and then why; else NULL. */
} memimg_revision;

typedef struct {
  const memimg_revision* const* revisions; /* Oldest first. */
  size_t revision_count;
} memimg_history_result;

/* The oldest level, and each at which these bytes changed. They are at most 1 MiB. */
memimg_status memimg_history(const memimg_snapshot* snapshot, int32_t pid, uint64_t address,
                             size_t size, const memimg_options* options,
                             const memimg_history_result** result);
/* A picture of a chain, as one page of HTML. */
memimg_status memimg_write_timeline(const memimg_snapshot* snapshot, int32_t pid, const char* path,
                                    const memimg_options* options);

/* A mapping that came, went, was resized or holds other bytes. */
typedef struct {
  const memimg_mapping* before; /* NULL if it came. */
  const memimg_mapping* after;  /* NULL if it went. */
  const memimg_range* const* changed;
  size_t changed_count;
  uint64_t unknown_bytes; /* Missing on just one side. */
} memimg_change;

typedef struct {
  const memimg_change* const* changes; /* In address order. */
  size_t change_count;
} memimg_diff_result;

memimg_status memimg_diff(const memimg_snapshot* before, const memimg_snapshot* after, int32_t pid,
                          const memimg_options* options, const memimg_diff_result** result);

typedef struct {
  uint64_t start;
  uint64_t end;
  const char* path;
  const char* build_id; /* In hex; empty if there is none. */
} memimg_module;

typedef struct {
  uint64_t pc;
  const memimg_module* module; /* NULL if it is in none. */
  uint64_t offset;             /* Of pc, from the module's start. */
  const char* function;        /* Empty if unknown, as is `file`. */
  const char* file;
  int32_t line;
  int32_t inlined;         /* Into the next frame, which has the same pc. */
  int32_t is_signal_frame; /* A signal interrupted the next frame. */
} memimg_frame;

typedef struct {
  int32_t tid;
  const char* name;
  const memimg_frame* const* frames; /* Innermost first. */
  size_t frame_count;
  int32_t truncated;
  int32_t stopped; /* If not, it is unwound from the pc and the stack pointer alone. */
} memimg_stack;

typedef struct {
  int32_t tid;
  int32_t signal;
  int32_t signal_code;
  const uint64_t* address; /* NULL if there is none. */
} memimg_signal_info;

typedef struct {
  int32_t signal;
  int32_t signal_code;
  const uint64_t* fault_address; /* NULL if there is none. */
  const char* cause;             /* Such as "null dereference", or "none". */
  const char* fingerprint;       /* The same for the same crash. Empty if too little is known. */
  const memimg_stack* const* stacks; /* A faulting thread's is first. */
  size_t stack_count;
  const memimg_module* const* modules;
  size_t module_count;
  /* NULL, or the fault that a handler ran for. Then `cause` is its cause, and `signal` came later.
   */
  const memimg_signal_info* first_fault;
  const char* const* warnings; /* Besides the snapshot's. */
  size_t warning_count;
} memimg_report_result;

/* Unwinds every thread. A frozen process is resumed before the slow work begins. */
memimg_status memimg_report(const memimg_snapshot* snapshot, int32_t pid,
                            const memimg_report_result** result);

typedef struct {
  const char* name;
  int32_t available;
  int32_t required; /* Without it, no running process can be captured. */
  const char* purpose;
  const char* remedy; /* Empty if it is available. */
} memimg_capability;

typedef struct {
  const memimg_capability* const* capabilities;
  size_t capability_count;
  const char* tracker; /* The best on offer; a target may rule it out. */
} memimg_host_result;

/* What this kernel and this user allow. It tries things on the calling process only. */
memimg_status memimg_check_host(const memimg_host_result** result);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif
/* NOLINTEND */

#endif /* MEMIMG_MEMIMG_H_ */
