// Requests on objects, and where their results land.
#include <unistd.h>

#include "scenario.h"

SCENARIO(results_never_overrun_a_buffer) {
  char buffer[8] = "-------";
  uint64_t size;
  OK(rados_write_full(io, "a", DATA("abc")));
  OK(rados_append(io, "a", DATA("def")));
  OK(rados_writesame(io, "a", DATA("xy"), 4, 6));
  EQ(rados_read(io, "a", buffer, 4, 4), 4);
  BYTES(buffer, "efxy---");
  EQ(rados_read(io, "a", buffer, 8, 9), 1);
  EQ(rados_read(io, "absent", buffer, 8, 0), -ENOENT);
  EQ(rados_cmpext(io, "a", DATA("abX"), 0), -4095 - 2);
  OK(rados_trunc(io, "a", 2));
  OK(rados_stat(io, "a", &size, NULL));
  EQ(size, 2);

  OK(rados_setxattr(io, "a", "name", DATA("a long value")));
  EQ(rados_getxattr(io, "a", "name", buffer, 8), -ERANGE);
  EQ(rados_exec(io, "a", "hello", "say_hello", DATA(""), buffer, 8), -ERANGE);
  BYTES(buffer, "yfxy---");
  EQ(rados_write(io, "a", buffer, (size_t)-1, 0), -E2BIG);
  EQ(rados_write(io, "a", NULL, 1, 0), -EINVAL);
}

SCENARIO(a_compound_request_is_all_or_nothing) {
  int compared = 1, called = 1;
  time_t given = 1234567890, stored;
  rados_write_op_t op = rados_create_write_op();
  rados_write_op_write_full(op, DATA("new"));
  rados_write_op_cmpext(op, DATA("old"), 0, &compared);
  EQ(rados_write_op_operate(op, io, "a", NULL, 0), -4095);
  EQ(compared, -4095);
  EQ(rados_stat(io, "a", NULL, NULL), -ENOENT);

  // The op is empty again, and an op that may fail does not stop the others.
  rados_write_op_exec(op, "no", "such", DATA(""), &called);
  rados_write_op_set_flags(op, LIBRADOS_OP_FLAG_FAILOK);
  rados_write_op_create(op, LIBRADOS_CREATE_EXCLUSIVE, NULL);
  OK(rados_write_op_operate(op, io, "a", &given, 0));
  EQ(called, -EOPNOTSUPP);
  uint64_t version = rados_get_last_version(io);
  OK(rados_stat(io, "a", NULL, &stored));
  EQ(stored, given);

  // A guard that cannot be understood must not be skipped.
  rados_write_op_cmpxattr(op, "name", 99, DATA(""));
  rados_write_op_remove(op);
  EQ(rados_write_op_operate(op, io, "a", NULL, 0), -EINVAL);
  rados_write_op_assert_version(op, version);
  rados_write_op_remove(op);
  OK(rados_write_op_operate(op, io, "a", NULL, 0));
  rados_release_write_op(op);
}

SCENARIO(comparisons_on_an_absent_object_answer_as_in_ceph) {
  EQ(rados_cmpext(io, "a", DATA("\0\0"), 0), -ENOENT);
  rados_read_op_t read = rados_create_read_op();
  rados_read_op_cmpxattr(read, "name", LIBRADOS_CMPXATTR_OP_EQ, DATA(""));
  rados_read_op_set_flags(read, LIBRADOS_OP_FLAG_FAILOK);
  EQ(rados_read_op_operate(read, io, "a", 0), -ENOENT);

  rados_write_op_t write = rados_create_write_op();
  rados_write_op_cmpxattr(write, "name", LIBRADOS_CMPXATTR_OP_EQ, DATA(""));
  rados_write_op_write_full(write, DATA("new"));
  EQ(rados_write_op_operate(write, io, "a", NULL, 0), -ENOENT);
  for (int exists = 0; exists < 2; exists++) {
    int compared = 1;
    rados_write_op_create(write, LIBRADOS_CREATE_IDEMPOTENT, NULL);
    rados_write_op_cmpxattr(write, "name", LIBRADOS_CMPXATTR_OP_EQ, DATA(""));
    rados_write_op_cmpext(write, DATA("\0x"), 0, &compared);
    EQ(rados_write_op_operate(write, io, "a", NULL, 0), exists ? -4095 - 1 : -ENOENT);
    EQ(compared, exists ? -4095 - 1 : -ENOENT);
    OK(rados_write(io, "a", DATA(""), 7));
  }

  uint64_t size;
  rados_read_op_cmpxattr(read, "name", LIBRADOS_CMPXATTR_OP_EQ, DATA("other"));
  rados_read_op_set_flags(read, LIBRADOS_OP_FLAG_FAILOK);
  rados_read_op_stat(read, &size, NULL, NULL);
  OK(rados_read_op_operate(read, io, "a", 0));
  EQ(size, 7);
  rados_release_read_op(read);
  rados_release_write_op(write);
}

SCENARIO(each_op_of_a_read_gets_its_own_result) {
  const char *keys[] = {"a\0b", "c"}, *values[] = {"one", ""};
  size_t key_lens[] = {3, 1}, value_lens[] = {3, 0}, used, greeting_len, key_len, value_len;
  rados_write_op_t write = rados_create_write_op();
  rados_write_op_write_full(write, DATA("data"));
  rados_write_op_setxattr(write, "name", DATA("value"));
  rados_write_op_omap_set2(write, keys, values, key_lens, value_lens, 2);
  OK(rados_write_op_operate(write, io, "a", NULL, 0));
  rados_release_write_op(write);

  char buffer[8], *greeting, *key, *value;
  const char *name, *xattr;
  unsigned char more = 0;
  int results[2] = {1, 1};
  rados_omap_iter_t first, chosen, abandoned;
  rados_xattrs_iter_t xattrs;
  rados_read_op_t read = rados_create_read_op();
  rados_read_op_read(read, 1, 8, buffer, &used, &results[0]);
  rados_read_op_exec(read, "hello", "say_hello", DATA("C"), &greeting, &greeting_len, NULL);
  rados_read_op_exec_user_buf(read, "hello", "say_hello", DATA("C"), buffer, 2, NULL, &results[1]);
  rados_read_op_omap_get_vals2(read, NULL, NULL, 1, &first, &more, NULL);
  rados_read_op_omap_get_vals_by_keys2(read, keys, 2, key_lens, &chosen, NULL);
  rados_read_op_omap_get_keys2(read, "", 9, &abandoned, NULL, NULL);
  rados_read_op_getxattrs(read, &xattrs, NULL);
  rados_omap_get_end(abandoned);
  rados_completion_t done = completion(NULL, NULL);
  OK(rados_aio_read_op_operate(read, io, done, "a", 0));
  rados_release_read_op(read);
  OK(finish(done));

  HOLDS(used == 3 && results[0] == 0 && results[1] == -ERANGE && greeting_len == 9 && more == 1);
  BYTES(buffer, "ata");
  BYTES(greeting, "Hello, C!");
  rados_buffer_free(greeting);
  EQ(rados_omap_iter_size(chosen), 2);
  OK(rados_omap_get_next2(first, &key, &value, &key_len, &value_len));
  HOLDS(key_len == 3 && value_len == 3);
  BYTES(key, "a\0b\0");
  BYTES(value, "one");
  OK(rados_omap_get_next(first, &key, &value, &value_len));
  EQ(key, NULL);
  OK(rados_getxattrs_next(xattrs, &name, &xattr, &value_len));
  OK(strcmp(name, "name"));
  BYTES(xattr, "value");
  rados_omap_get_end(first);
  rados_omap_get_end(chosen);
  rados_getxattrs_end(xattrs);
}

SCENARIO(listings_and_their_slices_have_each_object_once) {
  enum { OBJECTS = 60, SLICES = 5, PAGE = 3 };
  int listed[OBJECTS] = {0}, sliced[OBJECTS] = {0};
  char name[16];
  for (int i = 0; i < OBJECTS; i++) {
    sprintf(name, "%d", i);
    rados_ioctx_locator_set_key(io, i < 10 ? "together" : NULL);
    OK(rados_write_full(io, name, DATA("")));
  }

  rados_list_ctx_t list;
  const char *entry, *locator;
  OK(rados_nobjects_list_open(io, &list));
  while (rados_nobjects_list_next(list, &entry, &locator, NULL) == 0) {
    int number = atoi(entry);
    listed[number]++;
    HOLDS(number < 10 ? !strcmp(locator, "together") : !locator);
    rados_object_list_cursor here;
    OK(rados_nobjects_list_get_cursor(list, &here));
    rados_nobjects_list_seek_cursor(list, here);
    rados_object_list_cursor_free(io, here);
    OK(rados_nobjects_list_next(list, &entry, NULL, NULL));
    EQ(atoi(entry), number);
  }
  rados_nobjects_list_close(list);

  rados_object_list_cursor begin = rados_object_list_begin(io), end = rados_object_list_end(io);
  rados_object_list_cursor at = rados_object_list_begin(io), stop = rados_object_list_begin(io);
  for (int slice = 0; slice < SLICES; slice++) {
    rados_object_list_slice(io, begin, end, slice, SLICES, &at, &stop);
    while (rados_object_list_cursor_cmp(io, at, stop) < 0) {
      rados_object_list_item items[PAGE];
      int count = rados_object_list(io, at, stop, PAGE, NULL, 0, items, &at);
      HOLDS(count >= 0);
      while (count--) sliced[atoi(items[count].oid)]++;
      rados_object_list_free(PAGE, items);
    }
  }
  HOLDS(rados_object_list_is_end(io, at));
  for (int i = 0; i < OBJECTS; i++) HOLDS(listed[i] == 1 && sliced[i] == 1);
}

SCENARIO(a_lock_holder_can_be_found_fenced_and_removed) {
  rados_t other = connect_again();
  rados_ioctx_t theirs;
  char space[64], tag[8], clients[64], cookies[8], addresses[64];
  OK(rados_ioctx_create2(other, rados_ioctx_get_id(io), &theirs));
  HOLDS(rados_ioctx_get_namespace(io, space, sizeof space) > 0);
  rados_ioctx_set_namespace(theirs, space);
  OK(rados_lock_shared(theirs, "a", "lock", "cookie", "tag", "", NULL, 0));
  EQ(rados_lock_exclusive(io, "a", "lock", "mine", "", NULL, 0), -EBUSY);

  int exclusive;
  size_t sizes[4] = {0};
  for (int attempt = 0; attempt < 2; attempt++)
    EQ(rados_list_lockers(io, "a", "lock", &exclusive, tag, &sizes[0], clients, &sizes[1], cookies, &sizes[2],
                          addresses, &sizes[3]),
       attempt ? 1 : -ERANGE);
  HOLDS(!exclusive && !strcmp(tag, "tag") && !strcmp(cookies, "cookie"));
  EQ(strtoull(clients + strlen("client."), NULL, 10), rados_get_instance_id(other));

  OK(rados_blocklist_add(cluster, addresses, 600));
  EQ(rados_write_full(theirs, "a", DATA("late")), -ESHUTDOWN);
  OK(rados_break_lock(io, "a", "lock", clients, cookies));
  rados_shutdown(other);
  EQ(rados_write_full(theirs, "a", DATA("later")), -ENOTCONN);
  rados_ioctx_destroy(theirs);
}

// Reads 4 KiB with BALANCE_READS, and returns the version that came with it.
static uint64_t read_balanced(const char *object, uint64_t offset) {
  char block[4096];
  size_t used = 0;
  int result = 1;
  rados_read_op_t op = rados_create_read_op();
  rados_read_op_read(op, offset, sizeof block, block, &used, &result);
  OK(rados_read_op_operate(op, io, "a", LIBRADOS_OPERATION_BALANCE_READS));
  rados_release_read_op(op);
  OK(result);
  EQ(used, sizeof block);
  OK(memcmp(block, object + offset, sizeof block));
  return rados_get_last_version(io);
}

SCENARIO(reads_from_shards_fill_the_buffer_and_no_more) {
  enum { CHUNK = 16384, SIZE = 20 * CHUNK + 5 };
  static char object[SIZE], buffer[2 * SIZE];
  for (int at = 0; at < SIZE; at++) object[at] = 1 + at % 251;
  OK(rados_write_full(io, "a", object, SIZE));
  uint64_t version = rados_get_last_version(io);

  // Only a shard's own answer has no version. It gives one once it has heard that the write is committed.
  for (int chunk = 0; chunk < 4; chunk++)
    for (int tries = 0; read_balanced(object, chunk * CHUNK + 7) != 0; tries++) {
      HOLDS(tries < 1800);
      usleep(100000);
    }

  memset(buffer, '-', sizeof buffer);
  rados_completion_t done = completion(NULL, NULL);
  OK(rados_aio_read(io, "a", done, buffer, 3 * CHUNK, 9));
  EQ(finish(done), 3 * CHUNK);
  OK(memcmp(buffer, object + 9, 3 * CHUNK));
  EQ(buffer[3 * CHUNK], '-');

  EQ(rados_read(io, "a", buffer, sizeof buffer, 1), SIZE - 1);
  OK(memcmp(buffer, object + 1, SIZE - 1));
  EQ(buffer[SIZE - 1], '-');
  EQ(rados_get_last_version(io), version);
}
