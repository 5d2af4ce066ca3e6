// Asynchronous calls, watches, and what callbacks may do.
#include <stdatomic.h>
#include <sys/wait.h>

#include "scenario.h"

static atomic_int calls;
static sem_t entered, leave;

static void count(rados_completion_t done, void *argument) {
  OK(rados_aio_get_return_value(done));
  EQ(calls++, (intptr_t)argument);
  rados_aio_release(done);
}

SCENARIO(a_flush_waits_for_writes_and_their_callbacks) {
  enum { WRITES = 200 };
  unsigned char byte, all[WRITES];
  for (intptr_t i = 0; i < WRITES; i++) {
    byte = i;
    OK(rados_aio_append(io, "a", completion((void *)i, count), (char *)&byte, 1));
  }
  OK(rados_aio_flush_async(io, completion((void *)WRITES, count)));
  OK(rados_aio_flush(io));
  EQ(calls, WRITES + 1);
  EQ(rados_read(io, "a", (char *)all, WRITES, 0), WRITES);
  for (int i = 0; i < WRITES; i++) EQ(all[i], i);
}

static void note(rados_completion_t done, void *argument) { calls++; }

static void call_back_in(rados_completion_t done, void *argument) {
  char buffer[8];
  EQ(rados_read(io, "a", buffer, 8, 0), 5);
  rados_completion_t inner = completion(NULL, note);
  OK(rados_aio_append(io, "a", inner, DATA("!")));
  OK(rados_aio_flush(io));
  OK(finish(inner));
  EQ(calls, 1);
  OK(rados_watch_flush(cluster));
  OK(rados_wait_for_latest_osdmap(cluster));
}

SCENARIO(a_callback_may_make_synchronous_calls) {
  rados_completion_t done = completion(NULL, call_back_in);
  OK(rados_aio_write_full(io, "a", done, DATA("first")));
  OK(finish(done));
  OK(rados_cmpext(io, "a", DATA("first!"), 0));
  EQ(calls, 1);
}

static void block(rados_completion_t done, void *argument) {
  sem_post(&entered);
  sem_wait(&leave);
}

SCENARIO(a_blocked_callback_does_not_stop_other_requests) {
  for (int round = 0; round < 3; round++) {
    rados_completion_t done = completion(NULL, block);
    OK(rados_aio_write_full(io, "a", done, DATA("data")));
    sem_wait(&entered);
    OK(rados_cmpext(io, "a", DATA("data"), 0));
    HOLDS(rados_aio_is_complete(done) && !rados_aio_is_complete_and_cb(done));
    sem_post(&leave);
    OK(finish(done));
  }
}

SCENARIO(a_cancelled_read_leaves_its_buffer_alone) {
  char buffer[4] = "---";
  OK(rados_write_full(io, "a", DATA("abc")));
  // The reply can win the race, but not every time.
  for (int result = 0; result != -ECANCELED;) {
    rados_completion_t done = completion(NULL, NULL);
    strcpy(buffer, "---");
    OK(rados_aio_read(io, "a", done, buffer, 3, 0));
    rados_aio_cancel(io, done);
    result = finish(done);
    HOLDS(result == 3 || result == -ECANCELED);
  }
  OK(rados_append(io, "a", DATA("d")));
  BYTES(buffer, "---");
}

static void answer(void *reply, uint64_t id, uint64_t cookie, uint64_t notifier, void *data, size_t len) {
  HOLDS(len == 4 && notifier == rados_get_instance_id(cluster));
  BYTES(data, "ping");
  if (reply) OK(rados_notify_ack(io, "a", id, cookie, reply, strlen(reply)));
}

static void lost(void *argument, uint64_t cookie, int error) {
  EQ(error, -ENOTCONN);
  sem_post(&entered);
}

SCENARIO(a_notify_reports_who_answered_and_who_did_not) {
  uint64_t talking, silent;
  char *response;
  size_t len, ack_count, missed_count;
  struct notify_ack_t *acks;
  struct notify_timeout_t *missed;
  EQ(rados_watch2(io, "a", &talking, answer, lost, "pong"), -ENOENT);
  OK(rados_write_full(io, "a", DATA("")));
  OK(rados_watch3(io, "a", &talking, answer, lost, 600, "pong"));
  OK(rados_notify2(io, "a", DATA("ping"), 120000, &response, &len));
  OK(rados_decode_notify_response(response, len, &acks, &ack_count, &missed, &missed_count));
  HOLDS(ack_count == 1 && missed_count == 0 && acks[0].cookie == talking && acks[0].payload_len == 4);
  BYTES(acks[0].payload, "pong");
  rados_free_notify_response(acks, ack_count, missed);
  EQ(rados_decode_notify_response(response, len - 1, NULL, NULL, NULL, NULL), -EINVAL);
  rados_buffer_free(response);
  OK(rados_unwatch2(io, talking));

  rados_completion_t done = completion(NULL, NULL);
  OK(rados_aio_watch2(io, "a", done, &silent, answer, lost, 600, NULL));
  OK(finish(done));
  EQ(rados_notify2(io, "a", DATA("ping"), 100, &response, &len), -ETIMEDOUT);
  OK(rados_decode_notify_response(response, len, &acks, &ack_count, &missed, &missed_count));
  HOLDS(ack_count == 0 && missed_count == 1 && missed[0].cookie == silent);
  HOLDS(rados_watch_check(io, silent) > 0);
  OK(rados_remove(io, "a"));
  sem_wait(&entered);
  EQ(rados_watch_check(io, silent), -ENOTCONN);
  OK(rados_unwatch2(io, silent));
}

SCENARIO(a_child_process_cannot_use_or_harm_the_connection) {
  OK(rados_write_full(io, "a", DATA("parent")));
  int status;
  pid_t child = fork();
  if (child == 0) {
    EQ(rados_remove(io, "a"), -ENOTCONN);
    rados_ioctx_destroy(io);
    rados_shutdown(cluster);
    rados_shutdown(connect_again());
    exit(0);
  }
  EQ(waitpid(child, &status, 0), child);
  OK(status);
  OK(system("exit 0"));
  OK(rados_cmpext(io, "a", DATA("parent"), 0));
}

static void again(rados_completion_t done, void *argument) {
  rados_aio_release(done);
  rados_aio_write_full(io, "a", completion(NULL, again), DATA("data"));
  sem_post(&entered);
}

static void keep_busy(void) {
  for (int i = 0; i < 8; i++) OK(rados_aio_write_full(io, "a", completion(NULL, again), DATA("data")));
  for (int i = 0; i < 20; i++) sem_wait(&entered);
}

SCENARIO(a_program_may_exit_with_requests_in_flight) {
  keep_busy();
  exit(0);
}

static void clean_up(void) {
  OK(rados_remove(io, "a"));
  OK(rados_wait_for_latest_osdmap(cluster));
  rados_ioctx_destroy(io);
  rados_shutdown(cluster);
}

SCENARIO(an_exit_handler_may_use_the_connection) {
  OK(rados_write_full(io, "a", DATA("data")));
  OK(atexit(clean_up));
  exit(0);
}

SCENARIO(a_shutdown_ends_requests_in_flight) {
  keep_busy();
  rados_shutdown(cluster);
  cluster = NULL;
}
