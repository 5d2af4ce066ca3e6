// One load generator for any librados: load POOL WORKLOAD DEPTH SECONDS [OBJECTS INDEXES KEYS]
// Prints one JSON line. Every result is checked, and every block read must carry its own address.
// `fill` writes the OBJECTS objects of 4 MiB that the read and overwrite workloads use. The omap and class
// workloads first give INDEXES objects KEYS keys each. SIGTERM ends a run early, with its figures.
#include <pthread.h>
#include <rados/librados.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { BLOCK = 4096, OBJECT = 4 << 20, PAGE = 100, REPLAYED = 1100, MAX_DEPTH = 256, MAX_SAMPLES = 1 << 24, MAX_SECONDS = 3600 };
enum workload { FILL, WRITE_4M, READ_4M, OVERWRITE_4K, BALANCED_4K, READ_4K, CREATE_4K, APPEND_100, OMAP_SET, OMAP_LIST, CLS_ADD, CLS_READ, WORKLOADS };
static const char *NAMES[] = {"fill", "write-4m", "read-4m", "overwrite-4k", "balanced-read-4k", "read-4k",
                              "create-4k", "append-100", "omap-set", "omap-list", "cls-add", "cls-read"};

struct slot {
  rados_completion_t completion;
  rados_write_op_t write_op;
  rados_read_op_t read_op;
  rados_omap_iter_t rows;
  char *buffer;
  size_t bytes_read;
  uint64_t address;
  double started;
  struct slot *next;
};

static uint64_t objects = 256, indexes = 64, index_keys = 1000;
static volatile sig_atomic_t stopping;
static rados_ioctx_t io;
static enum workload workload;
static struct slot *finished;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;

static double now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return t.tv_sec + t.tv_nsec / 1e9;
}

static uint64_t draw(void) {
  static uint64_t x = 88172645463325252u;
  x ^= x << 13, x ^= x >> 7, x ^= x << 17;
  return x;
}

static void require(int holds, const char *what, long code) {
  if (holds) return;
  fprintf(stderr, "load: %s: %s (%ld)\n", NAMES[workload], what, code);
  _exit(1);
}

static void succeed(int result, const char *what) { require(result == 0, what, result); }

static void on_complete(rados_completion_t completion, void *arg) {
  (void)completion;
  struct slot *slot = arg;
  pthread_mutex_lock(&lock);
  slot->next = finished, finished = slot;
  pthread_cond_signal(&changed);
  pthread_mutex_unlock(&lock);
}

static size_t length(void) { return workload <= READ_4M ? OBJECT : BLOCK; }

static void stamp(struct slot *slot, int set) {
  for (size_t at = 0; at < length(); at += BLOCK) *(uint64_t *)(slot->buffer + at) = set ? slot->address + at + 1 : 0;
}

static int set_key(struct slot *slot, const char *name, uint64_t number) {
  char key[32];
  const char *keys[] = {key}, *values[] = {slot->buffer};
  size_t lengths[] = {256};
  sprintf(key, "%016lx", number);
  slot->write_op = rados_create_write_op();
  rados_write_op_omap_set(slot->write_op, keys, values, lengths, 1);
  return rados_aio_write_op_operate(slot->write_op, io, slot->completion, name, NULL, 0);
}

static int submit(struct slot *slot, uint64_t count) {
  char name[64], after[32];
  uint64_t object = workload <= WRITE_4M ? count % objects : draw() % objects;
  uint64_t offset = length() == BLOCK ? draw() % (OBJECT / BLOCK) * BLOCK : 0;
  slot->address = object * OBJECT + offset;
  slot->started = now();
  rados_aio_create_completion2(slot, on_complete, &slot->completion);
  sprintf(name, workload <= READ_4K ? "data.%lu" : "index.%lu", workload <= READ_4K ? object : object % indexes);
  switch (workload) {
  case FILL:
  case WRITE_4M:
    return stamp(slot, 1), rados_aio_write_full(io, name, slot->completion, slot->buffer, OBJECT);
  case OVERWRITE_4K:
    return stamp(slot, 1), rados_aio_write(io, name, slot->completion, slot->buffer, BLOCK, offset);
  case READ_4M:
  case READ_4K:
    return stamp(slot, 0), rados_aio_read(io, name, slot->completion, slot->buffer, length(), offset);
  case BALANCED_4K:
    stamp(slot, 0);
    slot->read_op = rados_create_read_op();
    rados_read_op_read(slot->read_op, offset, BLOCK, slot->buffer, &slot->bytes_read, NULL);
    return rados_aio_read_op_operate(slot->read_op, io, slot->completion, name, LIBRADOS_OPERATION_BALANCE_READS);
  case APPEND_100:
    sprintf(name, "log.%d.%lu", getpid(), object);
    return rados_aio_append(io, name, slot->completion, slot->buffer, 100);
  case CREATE_4K:
    sprintf(name, "small.%d.%lu", getpid(), count);
    return rados_aio_write_full(io, name, slot->completion, slot->buffer, BLOCK);
  case OMAP_SET:
    return set_key(slot, name, draw());
  case OMAP_LIST:
    sprintf(after, "%016lx", draw() >> 2);
    slot->read_op = rados_create_read_op();
    rados_read_op_omap_get_vals2(slot->read_op, after, "", PAGE, &slot->rows, NULL, NULL);
    return rados_aio_read_op_operate(slot->read_op, io, slot->completion, name, 0);
  case CLS_ADD:
    return rados_aio_exec(io, name, slot->completion, "numops", "add", "\1\0\0\0+\1\0\0\0001", 10, slot->buffer, BLOCK);
  default:
    return rados_aio_exec(io, name, slot->completion, "hello", "replay", "", 0, slot->buffer, BLOCK);
  }
}

static void check(struct slot *slot) {
  int result = rados_aio_get_return_value(slot->completion);
  require(result >= 0, "request failed", result);
  if (workload == READ_4M || workload == READ_4K || workload == BALANCED_4K)
    for (size_t at = 0; at < length(); at += BLOCK)
      require(*(uint64_t *)(slot->buffer + at) == slot->address + at + 1, "wrong block", slot->address + at);
  if (workload == CLS_READ) require(result == REPLAYED, "short class read", result);
  if (workload == BALANCED_4K) rados_release_read_op(slot->read_op);
  if (workload == OMAP_SET) rados_release_write_op(slot->write_op);
  if (workload == OMAP_LIST) {
    require(rados_omap_iter_size(slot->rows) == PAGE, "short page", rados_omap_iter_size(slot->rows));
    rados_omap_get_end(slot->rows);
    rados_release_read_op(slot->read_op);
  }
  rados_aio_release(slot->completion);
}

// Gives every index object one block of data and its keys, the same ones on every run.
static void fill_indexes(const char *noise) {
  static char names[1000][17];
  const char *keys[1000], *values[1000];
  size_t lengths[1000];
  char name[64];
  for (uint64_t filled = 0; filled < index_keys; filled += 1000) {
    for (int i = 0; i < 1000; i++) sprintf(names[i], "%016lx", draw()), keys[i] = names[i], values[i] = noise, lengths[i] = 256;
    for (uint64_t i = 0; i < indexes; i++) {
      rados_write_op_t op = rados_create_write_op();
      rados_write_op_write_full(op, noise, BLOCK);
      rados_write_op_omap_set(op, keys, values, lengths, 1000);
      sprintf(name, "index.%lu", i);
      succeed(rados_write_op_operate(op, io, name, NULL, 0), "cannot fill the indexes");
      rados_release_write_op(op);
    }
  }
}

static void stop(int signal) { stopping = signal; }

static int ascending(const void *a, const void *b) { return (*(float *)a > *(float *)b) - (*(float *)a < *(float *)b); }

int main(int argc, char **argv) {
  if (argc != 5 && argc != 8) return fputs("usage: load POOL WORKLOAD DEPTH SECONDS [OBJECTS INDEXES KEYS]\n", stderr), 2;
  if (argc == 8) objects = atol(argv[5]), indexes = atol(argv[6]), index_keys = atol(argv[7]);
  while (workload < WORKLOADS && strcmp(NAMES[workload], argv[2])) workload++;
  int depth = atoi(argv[3]);
  if (workload == WORKLOADS || depth < 1 || depth > MAX_DEPTH || !objects || !indexes) return fputs("load: bad arguments\n", stderr), 2;

  rados_t cluster;
  succeed(rados_create(&cluster, "admin"), "rados_create");
  succeed(rados_conf_read_file(cluster, NULL), "no configuration; set CEPH_CONF");
  succeed(rados_connect(cluster), "rados_connect");
  succeed(rados_ioctx_create(cluster, argv[1], &io), "no such pool");

  static struct slot slots[MAX_DEPTH];
  for (int i = 0; i < depth; i++) {
    uint64_t *words = malloc(length());
    for (size_t w = 0; w < length() / 8; w++) words[w] = draw();
    slots[i].buffer = (char *)words;
  }
  if (workload >= OMAP_SET) fill_indexes(slots[0].buffer);
  for (int i = getpid() % 1000; i > 0; i--) draw();

  signal(SIGTERM, stop);
  static unsigned by_second[MAX_SECONDS];
  float *latencies = malloc(MAX_SAMPLES * sizeof *latencies);
  uint64_t sent = 0, done = 0, most = workload == FILL ? objects : MAX_SAMPLES;
  double start = now(), deadline = start + (workload == FILL ? 600 : atof(argv[4]));
  for (int i = 0; i < depth; i++) succeed(submit(&slots[i], sent++), "submit");
  while (done < sent) {
    pthread_mutex_lock(&lock);
    while (!finished) pthread_cond_wait(&changed, &lock);
    struct slot *slot = finished, *next;
    finished = NULL;
    pthread_mutex_unlock(&lock);
    for (; slot; slot = next) {
      next = slot->next;
      latencies[done++] = now() - slot->started;
      by_second[(unsigned)(now() - start) % MAX_SECONDS]++;
      check(slot);
      if (sent < most && now() < deadline && !stopping) succeed(submit(slot, sent++), "submit");
    }
  }
  double elapsed = now() - start;
  qsort(latencies, done, sizeof *latencies, ascending);
  printf("{\"ops\": %lu, \"ops_per_s\": %.1f, \"p99_ms\": %.3f, \"max_ms\": %.3f, \"by_second\": [", done, done / elapsed,
         latencies[done * 99 / 100] * 1e3, latencies[done - 1] * 1e3);
  for (int i = 0; i < (int)elapsed && i < MAX_SECONDS; i++) printf("%s%u", i ? ", " : "", by_second[i]);
  puts("]}");
  rados_ioctx_destroy(io);
  rados_shutdown(cluster);
}
