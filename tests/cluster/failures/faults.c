/* Preloaded into a daemon, this gives it a wrong clock or a network that loses data.
 *
 * CLOCK_AHEAD    seconds to add to its wall clock
 * LOST_PORTS     a file; while it exists, whatever is sent to or from a port that it lists vanishes
 */
#define _GNU_SOURCE
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = syscall(SYS_clock_gettime, clock, time);
    const char *ahead = clock == CLOCK_REALTIME ? getenv("CLOCK_AHEAD") : NULL;
    if (result == 0 && ahead)
        time->tv_sec += atol(ahead);
    return result;
}

static int is_lost(int fd) {
    struct sockaddr_in near = {0}, far = {0};
    socklen_t near_size = sizeof near, far_size = sizeof far;
    const char *path = getenv("LOST_PORTS");
    if (!path || getsockname(fd, (struct sockaddr *)&near, &near_size) || near.sin_family != AF_INET ||
        getpeername(fd, (struct sockaddr *)&far, &far_size))
        return 0;
    FILE *ports = fopen(path, "r");
    if (!ports)
        return 0;
    int port, lost = 0;
    while (fscanf(ports, "%d", &port) == 1)
        lost |= port == ntohs(near.sin_port) || port == ntohs(far.sin_port);
    fclose(ports);
    return lost;
}

static ssize_t total(const struct iovec *parts, size_t count) {
    ssize_t bytes = 0;
    for (size_t i = 0; i < count; i++)
        bytes += parts[i].iov_len;
    return bytes;
}

ssize_t send(int fd, const void *bytes, size_t length, int flags) {
    return is_lost(fd) ? (ssize_t)length : syscall(SYS_sendto, fd, bytes, length, flags, NULL, 0);
}

ssize_t sendmsg(int fd, const struct msghdr *message, int flags) {
    return is_lost(fd) ? total(message->msg_iov, message->msg_iovlen) : syscall(SYS_sendmsg, fd, message, flags);
}

ssize_t writev(int fd, const struct iovec *parts, int count) {
    return is_lost(fd) ? total(parts, count) : syscall(SYS_writev, fd, parts, count);
}
