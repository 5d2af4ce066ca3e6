// Options, pools, snapshots and commands.
#include "scenario.h"

SCENARIO(options_come_from_calls_and_command_lines) {
  rados_t handle;
  char value[16];
  EQ(rados_create2(&handle, "ceph", "nobody", 0), -EINVAL);
  OK(rados_create(&handle, "me"));
  EQ(rados_pool_lookup(handle, "data"), -ENOTCONN);
  EQ(rados_conf_read_file(handle, "/no/such/file"), -ENOENT);
  EQ(rados_conf_set(handle, "no such option", "1"), -ENOENT);
  EQ(rados_conf_set(handle, "rados_osd_op_timeout", "soon"), -EINVAL);
  OK(rados_conf_set(handle, "debug ms", "1"));

  const char *words[] = {"tool", "--objecter-inflight-ops", "77", "-x", "--debug_rados=5", "--", "-m"}, *rest[7];
  OK(rados_conf_parse_argv_remainder(handle, 7, words, rest));
  HOLDS(rest[0] == words[0] && rest[1] == words[3] && rest[3] == words[6] && !rest[4]);
  EQ(rados_conf_get(handle, "objecter_inflight_ops", value, 2), -ENAMETOOLONG);
  OK(rados_conf_get(handle, "objecter_inflight_ops", value, 3));
  OK(strcmp(value, "77"));
  rados_shutdown(handle);
}

static void acknowledge(void *pool, uint64_t id, uint64_t cookie, uint64_t notifier, void *data, size_t len) {
  // Python's binding passes whatever is on its stack as the length of no answer.
  OK(rados_notify_ack(pool, "a", id, cookie, NULL, -77));
}

SCENARIO(zeros_and_cephs_harmless_options_are_accepted) {
  const char *names[] = {"client_mount_timeout",  "objecter_inflight_ops",    "objecter_inflight_op_bytes",
                         "client_notify_timeout", "osd_client_watch_timeout", "osd_pool_default_pg_num",
                         "client_oc_size",        "objecter_tick_interval",   "rados_tracing"};
  rados_t handle;
  char value[16];
  OK(rados_create(&handle, NULL));
  OK(rados_conf_read_file(handle, NULL));
  OK(rados_conf_set(handle, "objecter_inflight_ops", "24576"));
  OK(rados_conf_set(handle, "crush location", "host=a"));
  for (size_t i = 0; i < sizeof names / sizeof *names; i++) {
    OK(rados_conf_set(handle, names[i], "0"));
    OK(rados_conf_get(handle, names[i], value, sizeof value));
    OK(strcmp(value, "0"));
  }
  EQ(rados_conf_set(handle, "client_mount_timout", "1"), -ENOENT);
  EQ(rados_conf_set(handle, "osd_pool_default_pg_num", "many"), -EINVAL);

  rados_ioctx_t pool;
  uint64_t cookie;
  char namespace[128];
  OK(rados_connect(handle));
  OK(rados_ioctx_create(handle, "data", &pool));
  HOLDS(rados_ioctx_get_namespace(io, namespace, sizeof namespace) > 0);
  rados_ioctx_set_namespace(pool, namespace);
  OK(rados_write_full(pool, "a", DATA("data")));
  OK(rados_watch2(pool, "a", &cookie, acknowledge, NULL, pool));
  OK(rados_notify2(pool, "a", NULL, 5, 0, NULL, NULL));
  OK(rados_unwatch2(pool, cookie));
  OK(rados_watch_flush(handle));
  rados_ioctx_destroy(pool);
  rados_shutdown(handle);
}

// The answer or the message must have these words in it.
static int command(const char *json, const char *words) {
  char *answer, *message;
  size_t answer_len, message_len;
  int result = rados_mon_command(cluster, &json, 1, NULL, 0, &answer, &answer_len, &message, &message_len);
  HOLDS(strstr(answer_len ? answer : message, words));
  rados_buffer_free(answer);
  rados_buffer_free(message);
  return result;
}

SCENARIO(commands_reach_whoever_answers_them) {
  OK(command("{\"prefix\": \"osd dump\", \"format\": \"json\"}", "\"osds\":["));
  OK(command("{\"prefix\": \"df\"}", "total_bytes"));
  EQ(command("{\"prefix\": \"no such\"}", "unknown command"), -EINVAL);
  EQ(command("osd dump", "JSON"), -EINVAL);

  const char *query = "{\"prefix\": \"query\"}", *status = "{\"prefix\": \"status\"}";
  char *answer;
  OK(rados_pg_command(cluster, "1.0", &query, 1, NULL, 0, &answer, NULL, NULL, NULL));
  HOLDS(strstr(answer, "acting"));
  OK(rados_osd_command(cluster, 0, &status, 1, NULL, 0, NULL, NULL, NULL, NULL));
  EQ(rados_osd_command(cluster, 99, &status, 1, NULL, 0, NULL, NULL, NULL, NULL), -ENOENT);
  EQ(rados_mon_command_target(cluster, "z", &status, 1, NULL, 0, NULL, NULL, NULL, NULL), -ENOENT);
  OK(rados_ping_monitor(cluster, "a", &answer, NULL));
  HOLDS(strstr(answer, "HEALTH_"));
  struct rados_cluster_stat_t space;
  OK(rados_cluster_stat(cluster, &space));
  HOLDS(space.kb > 0 && space.kb_avail <= space.kb);
}

SCENARIO(a_new_pool_has_the_first_pools_layout_and_takes_snapshots_and_tags) {
  rados_ioctx_t pool;
  char text[64] = "------";
  size_t len = 0;
  OK(rados_pool_create(cluster, "made in C"));
  EQ(rados_pool_create(cluster, "made in C"), -EEXIST);
  OK(command("{\"prefix\": \"osd pool get\", \"pool\": \"made in C\", \"var\": \"size\"}", "\"size\": 6"));
  HOLDS(rados_pool_list(cluster, text, 6) > 6);
  BYTES(text, "data\0\0");
  OK(rados_ioctx_create(cluster, "made in C", &pool));

  rados_snap_t snap, listed;
  OK(rados_write_full(pool, "a", DATA("old")));
  OK(rados_ioctx_snap_create(pool, "before"));
  OK(rados_write_full(pool, "a", DATA("new")));
  OK(rados_ioctx_snap_lookup(pool, "before", &snap));
  EQ(rados_ioctx_snap_list(pool, &listed, 0), -ERANGE);
  EQ(rados_ioctx_snap_list(pool, &listed, 1), 1);
  EQ(listed, snap);
  rados_ioctx_snap_set_read(pool, snap);
  OK(rados_cmpext(pool, "a", DATA("old"), 0));
  EQ(rados_remove(pool, "a"), -EROFS);
  rados_ioctx_snap_set_read(pool, LIBRADOS_SNAP_HEAD);
  OK(rados_ioctx_snap_rollback(pool, "a", "before"));
  OK(rados_cmpext(pool, "a", DATA("old"), 0));
  rados_completion_t done = completion(NULL, NULL);
  rados_aio_ioctx_selfmanaged_snap_create(pool, &snap, done);
  EQ(finish(done), -EINVAL);

  OK(rados_application_enable(pool, "app", 0));
  OK(rados_application_metadata_set(pool, "app", "key", "value"));
  EQ(rados_application_metadata_get(pool, "app", "key", text, &len), -ERANGE);
  OK(rados_application_metadata_get(pool, "app", "key", text, &len));
  OK(strcmp(text, "value"));

  OK(rados_pool_delete(cluster, "made in C"));
  EQ(rados_pool_delete(cluster, "made in C"), -ENOENT);
  EQ(rados_write_full(pool, "a", DATA("gone")), -ENOENT);
  rados_ioctx_destroy(pool);
}
