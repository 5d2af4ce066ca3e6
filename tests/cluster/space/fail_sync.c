/* Preloaded into an OSD. Once the file $FAIL_SYNC exists, the next sync of a write-ahead log fails.
 * Later ones succeed, as they do on Linux after it has dropped the pages. Each leaves a byte in the file. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_log(int fd) {
    char link[32], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    return readlink(link, path, sizeof path - 1) > 0 && strstr(path, "/wal/");
}

static int sync_or_fail(long call, int fd) {
    int tally = is_log(fd) ? open(getenv("FAIL_SYNC"), O_WRONLY | O_APPEND) : -1;
    if (tally >= 0) {
        int is_first = write(tally, ".", 1) == 1 && lseek(tally, 0, SEEK_CUR) == 1;
        close(tally);
        if (is_first) {
            errno = EIO;
            return -1;
        }
    }
    return syscall(call, fd);
}

int fsync(int fd) { return sync_or_fail(SYS_fsync, fd); }

int fdatasync(int fd) { return sync_or_fail(SYS_fdatasync, fd); }
