/* Preloaded into the archive, to watch its system calls and to make them fail.

   $FAULTS names a folder. While that holds a file called `write`, `fsync` or `rename`, with an errno
   and a piece of a path in it, such calls on such paths fail. While it holds a file called `trace`,
   each call that succeeds is added to it, after its process's ID. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

static int opened(const char *name, int flags) {
    char path[1024];
    snprintf(path, sizeof path, "%s/%s", getenv("FAULTS"), name);
    return open(path, flags | O_CLOEXEC);
}

static int fails(const char *call, const char *path) {
    char order[256] = "", piece[256] = "";
    int code, file = opened(call, O_RDONLY);
    if (file < 0)
        return 0;
    int is_read = read(file, order, sizeof order - 1) > 0;
    close(file);
    if (!is_read || sscanf(order, "%d %s", &code, piece) != 2 || !strstr(path, piece))
        return 0;
    errno = code;
    return 1;
}

static long traced(const char *call, const char *path, long result) {
    char line[1200];
    int before = errno, file = result < 0 ? -1 : opened("trace", O_WRONLY | O_APPEND);
    if (file >= 0) {
        int size = snprintf(line, sizeof line, "%d %s %s\n", getpid(), call, path);
        syscall(SYS_write, file, line, size);
        close(file);
    }
    errno = before;
    return result;
}

#define WATCH(type, name, call, parameters, ...)                                                   \
    type name parameters {                                                                         \
        char link[32], path[1024] = "";                                                            \
        snprintf(link, sizeof link, "/proc/self/fd/%d", fd);                                       \
        if (readlink(link, path, sizeof path - 1) > 0 && fails(call, path))                        \
            return -1;                                                                             \
        struct sockaddr_storage own = {0};                                                         \
        socklen_t size = sizeof own;                                                               \
        if (!getsockname(fd, (struct sockaddr *)&own, &size) && own.ss_family == AF_INET)          \
            strcpy(path, "client");                                                                \
        return traced(call, path, ((type(*) parameters)dlsym(RTLD_NEXT, #name))(__VA_ARGS__));     \
    }

WATCH(ssize_t, write, "write", (int fd, const void *data, size_t n), fd, data, n)
WATCH(ssize_t, writev, "write", (int fd, const struct iovec *data, int n), fd, data, n)
WATCH(ssize_t, send, "write", (int fd, const void *data, size_t n, int f), fd, data, n, f)
WATCH(ssize_t, sendmsg, "write", (int fd, const struct msghdr *data, int f), fd, data, f)
WATCH(ssize_t, pwrite64, "write", (int fd, const void *data, size_t n, off64_t at), fd, data, n, at)
WATCH(int, fsync, "fsync", (int fd), fd)
WATCH(int, fdatasync, "fsync", (int fd), fd)

int rename(const char *from, const char *to) {
    int (*real)(const char *, const char *) = dlsym(RTLD_NEXT, "rename");
    return fails("rename", to) ? -1 : traced("rename", to, real(from, to));
}
