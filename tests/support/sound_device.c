/* A virtual ALSA capture device for tests: an I/O plugin that plays a file of 16-bit samples in real time.
 *
 * It reads VIRTUAL_CARD, a folder. `samples` there is played in a loop from when the device is started. The
 * device is there only while `plugged` exists. If `overflow` appears, it is removed, half a second of samples
 * is lost, and the device reports an overrun. It never overruns by itself, however slow its reader is.
 */
#define _GNU_SOURCE
#include <alsa/asoundlib.h>
#include <alsa/pcm_external.h>
#include <limits.h>
#include <sys/timerfd.h>

/* CHANNELS and RATE are given to the compiler. */
enum { ROW_BYTES = 2 * CHANNELS };

typedef struct {
    snd_pcm_ioplug_t io;
    int samples;
    long rows, next;
    double began;
} Card;

static const char *file(const char *name) {
    static char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", getenv("VIRTUAL_CARD"), name);
    return path;
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static long ready(Card *card) {
    long rows = card->began ? (long)((now() - card->began) * RATE) - card->next : 0;
    long most = card->io.buffer_size - 1;
    return rows < 0 ? 0 : rows > most ? most : rows;
}

static int start(snd_pcm_ioplug_t *io) {
    Card *card = io->private_data;
    if (!card->began) card->began = now();
    return access(file("plugged"), F_OK) ? -ENODEV : 0;
}

static int stop(snd_pcm_ioplug_t *io) { return 0; }

static snd_pcm_sframes_t pointer(snd_pcm_ioplug_t *io) {
    Card *card = io->private_data;
    if (access(file("plugged"), F_OK)) {
        snd_pcm_ioplug_set_state(io, SND_PCM_STATE_DISCONNECTED);
        return io->hw_ptr % io->buffer_size;
    }
    if (io->state == SND_PCM_STATE_RUNNING && !unlink(file("overflow"))) {
        card->next += RATE / 2;
        return -EPIPE;
    }
    return (io->appl_ptr + ready(card)) % io->buffer_size;
}

static snd_pcm_sframes_t transfer(snd_pcm_ioplug_t *io, const snd_pcm_channel_area_t *areas,
                                  snd_pcm_uframes_t offset, snd_pcm_uframes_t size) {
    Card *card = io->private_data;
    char *rows = (char *)areas->addr + offset * ROW_BYTES;
    for (snd_pcm_uframes_t row = 0; row < size; row++)
        if (pread(card->samples, rows + row * ROW_BYTES, ROW_BYTES, card->next++ % card->rows * ROW_BYTES) < 0)
            return -EIO;
    return size;
}

static int revents(snd_pcm_ioplug_t *io, struct pollfd *fds, unsigned count, unsigned short *events) {
    uint64_t ticks;
    *events = read(io->poll_fd, &ticks, sizeof ticks) > 0 ? POLLIN : 0;
    return access(file("plugged"), F_OK) ? -ENODEV : 0;
}

static int close_card(snd_pcm_ioplug_t *io) {
    close(((Card *)io->private_data)->samples);
    return close(io->poll_fd);
}

static const snd_pcm_ioplug_callback_t callbacks = {
    .start = start, .stop = stop, .pointer = pointer, .transfer = transfer,
    .poll_revents = revents, .close = close_card,
};

SND_PCM_PLUGIN_DEFINE_FUNC(virtual) {
    if (stream != SND_PCM_STREAM_CAPTURE || access(file("plugged"), F_OK)) return -ENODEV;
    Card *card = calloc(1, sizeof *card);
    card->samples = open(file("samples"), O_RDONLY);
    card->rows = lseek(card->samples, 0, SEEK_END) / ROW_BYTES;
    card->io = (snd_pcm_ioplug_t){
        .version = SND_PCM_IOPLUG_VERSION, .name = "virtual", .callback = &callbacks, .private_data = card,
        .poll_fd = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK), .poll_events = POLLIN,
    };
    timerfd_settime(card->io.poll_fd, 0, &(struct itimerspec){{0, 5000000}, {0, 5000000}}, NULL);
    int error = snd_pcm_ioplug_create(&card->io, name, stream, mode);
    if (error) return error;
    snd_pcm_ioplug_set_param_list(&card->io, SND_PCM_IOPLUG_HW_ACCESS, 1, &(unsigned){SND_PCM_ACCESS_RW_INTERLEAVED});
    snd_pcm_ioplug_set_param_list(&card->io, SND_PCM_IOPLUG_HW_FORMAT, 1, &(unsigned){SND_PCM_FORMAT_S16_LE});
    snd_pcm_ioplug_set_param_minmax(&card->io, SND_PCM_IOPLUG_HW_CHANNELS, CHANNELS, CHANNELS);
    snd_pcm_ioplug_set_param_minmax(&card->io, SND_PCM_IOPLUG_HW_RATE, RATE, RATE);
    snd_pcm_ioplug_set_param_minmax(&card->io, SND_PCM_IOPLUG_HW_PERIOD_BYTES, 256, 1 << 16);
    snd_pcm_ioplug_set_param_minmax(&card->io, SND_PCM_IOPLUG_HW_PERIODS, 2, 64);
    *pcmp = card->io.pcm;
    return 0;
}
SND_PCM_PLUGIN_SYMBOL(virtual)
