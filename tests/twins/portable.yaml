# Where macOS differs from POSIX.1-2008 with XSI, as far as shed is concerned. Before adding a name
# to the first three, find it in macOS's headers or manual.

headers: fts.h sys/file.h sys/ioctl.h sys/param.h sys/queue.h sys/random.h

functions: >
  asprintf flock fts_close fts_open fts_read getentropy getgrouplist getifaddrs freeifaddrs
  getloadavg ioctl memmem mkostemp mkostemps posix_spawn_file_actions_addchdir_np ptsname_r
  strcasestr strsep timegm usleep vasprintf cfmakeraw

macros: >
  ACCESSPERMS ALLPERMS AF_INET AF_INET6 AF_UNIX AF_UNSPEC CLOCK_MONOTONIC CLOCK_REALTIME
  DT_BLK DT_CHR DT_DIR DT_FIFO DT_LNK DT_REG DT_SOCK DT_UNKNOWN FIONREAD IFTODT IPV6_V6ONLY
  LOCK_EX LOCK_NB LOCK_SH LOCK_UN MAP_ANON MAP_FAILED MAP_PRIVATE MAP_SHARED
  MSG_DONTWAIT MSG_NOSIGNAL MSG_PEEK MSG_WAITALL NI_MAXHOST POSIX_SPAWN_SETSID
  RLIMIT_CORE RLIMIT_FSIZE RLIMIT_NOFILE S_BLKSIZE SEEK_DATA SEEK_HOLE SOCK_DGRAM SOCK_STREAM
  SOL_SOCKET SO_ERROR SO_KEEPALIVE SO_LINGER SO_RCVBUF SO_RCVTIMEO SO_REUSEADDR SO_SNDBUF SO_SNDTIMEO
  TCP_KEEPCNT TCP_KEEPINTVL TCP_NODELAY TCP_NOTSENT_LOWAT TIOCGWINSZ TIOCOUTQ
  FTS_* LIST_* SLIST_* STAILQ_* TAILQ_* MAX MIN _SC_NPROCESSORS_ONLN _SC_PAGESIZE

# POSIX has these and macOS does not.
lacking: >
  clock_getcpuclockid clock_nanosleep fdatasync fexecve mq_* posix_fadvise posix_fallocate
  posix_spawnattr_?etsched* pthread_barrier* pthread_condattr_?etclock pthread_getcpuclockid
  pthread_mutex_consistent pthread_mutex_timedlock pthread_mutexattr_?etrobust
  pthread_rwlock_timed* pthread_setschedprio pthread_spin_* sched_?etparam sched_?etscheduler
  sem_destroy sem_getvalue sem_init sem_timedwait sigqueue sigtimedwait sigwaitinfo timer_*
  SIGRTMAX SIGRTMIN SIGPOLL HOST_NAME_MAX O_RSYNC POSIX_FADV_* TIMER_ABSTIME
