// What the scenarios share: a connection, an I/O context on an empty namespace, and checks.
#include <errno.h>
#include <rados/librados.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

extern rados_t cluster;
extern rados_ioctx_t io;

void expect(long long got, long long wanted, const char *what, const char *file, int line);
rados_t connect_again(void);
rados_completion_t completion(void *argument, rados_callback_t callback);
// Waits for a completion and its callback, releases it, and returns its result.
int finish(rados_completion_t done);

#define EQ(got, wanted) expect((long long)(got), (long long)(wanted), #got, __FILE__, __LINE__)
#define OK(call) EQ(call, 0)
#define HOLDS(condition) EQ(!!(condition), 1)
#define BYTES(start, text) EQ(memcmp(start, text, sizeof(text) - 1), 0)
// A string literal as a pointer and a length.
#define DATA(text) text, sizeof(text) - 1

// Exported, so that main can find it by name.
#define SCENARIO(name) void scenario_##name(void)
