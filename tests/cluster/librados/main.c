// Runs one scenario against librados: scenarios POOL NAMESPACE SCENARIO
#include <dlfcn.h>

#include "scenario.h"

rados_t cluster;
rados_ioctx_t io;

void expect(long long got, long long wanted, const char *what, const char *file, int line) {
  if (got == wanted) return;
  fprintf(stderr, "%s:%d: %s is %lld, not %lld\n", file, line, what, got, wanted);
  _exit(1);
}

rados_t connect_again(void) {
  rados_t handle;
  OK(rados_create(&handle, NULL));
  OK(rados_conf_read_file(handle, NULL));
  OK(rados_connect(handle));
  return handle;
}

rados_completion_t completion(void *argument, rados_callback_t callback) {
  rados_completion_t done;
  OK(rados_aio_create_completion2(argument, callback, &done));
  return done;
}

int finish(rados_completion_t done) {
  OK(rados_aio_wait_for_complete_and_cb(done));
  int result = rados_aio_get_return_value(done);
  rados_aio_release(done);
  return result;
}

int main(int argc, char **argv) {
  EQ(argc, 4);
  char symbol[100];
  snprintf(symbol, sizeof symbol, "scenario_%s", argv[3]);
  void (*scenario)(void) = dlsym(RTLD_DEFAULT, symbol);
  HOLDS(scenario);
  cluster = connect_again();
  OK(rados_ioctx_create(cluster, argv[1], &io));
  rados_ioctx_set_namespace(io, argv[2]);
  scenario();
  rados_ioctx_destroy(io);
  rados_shutdown(cluster);
}
