/* Sends interleaved little-endian int16 samples from standard input to a Faintwatch server.
 *
 *     cc -O2 -o sender sender.c -lzmq
 *     arecord -t raw -f S16_LE -c 8 -r 16000 | ./sender tcp://127.0.0.1:7741 hall 8 16000
 *
 * It needs only libzmq: the few msgpack forms that a header takes are written out below.
 * The protocol is in docs/protocol.md.
 */
#define _POSIX_C_SOURCE 200809L

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <zmq.h>

enum { MAX_NAME = 64, MAX_CHANNELS = 1024, MAX_FRAME_SAMPLES = 4096, PATIENCE_MS = 30000 };

struct stream {
    const char *name;
    uint64_t channels;
    double rate_hz;
    uint64_t run;    /* New at each start, so that the server lets `sample` begin again. */
    uint64_t sample; /* The number of the next sample. */
};

/* A type byte and then eight bytes, big-endian, as msgpack has its numbers. */
static uint8_t *put_wide(uint8_t *at, uint8_t type, uint64_t bits)
{
    *at++ = type;
    for (int shift = 56; shift >= 0; shift -= 8)
        *at++ = (uint8_t)(bits >> shift);
    return at;
}

static uint8_t *put_integer(uint8_t *at, uint64_t value)
{
    return put_wide(at, 0xcf, value);
}

static uint8_t *put_double(uint8_t *at, double value)
{
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return put_wide(at, 0xcb, bits);
}

static uint8_t *put_string(uint8_t *at, const char *text)
{
    size_t length = strlen(text);
    if (length > 31) {
        *at++ = 0xd9;
        *at++ = (uint8_t)length;
    } else {
        *at++ = (uint8_t)(0xa0 + length);
    }
    memcpy(at, text, length);
    return at + length;
}

static int send_frame(void *push, struct stream *stream, const int16_t *samples, size_t n_samples, int end)
{
    uint8_t header[256], *at = header;
    *at++ = end ? 0x88 : 0x87; /* A map of 8 or 7 pairs. */
    at = put_integer(put_string(at, "v"), 1);
    at = put_string(put_string(at, "stream"), stream->name);
    at = put_integer(put_string(at, "sample"), stream->sample);
    at = put_integer(put_string(at, "channels"), stream->channels);
    at = put_double(put_string(at, "rate_hz"), stream->rate_hz);
    at = put_string(put_string(at, "dtype"), "int16");
    at = put_integer(put_string(at, "run"), stream->run);
    if (end) {
        at = put_string(at, "end");
        *at++ = 0xc3; /* true */
    }
    stream->sample += n_samples;
    if (zmq_send(push, header, (size_t)(at - header), ZMQ_SNDMORE) < 0)
        return -1;
    return zmq_send(push, samples, n_samples * stream->channels * sizeof *samples, 0) < 0 ? -1 : 0;
}

static int is_stream_name(const char *name)
{
    static const char allowed[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_.-";
    size_t length = strlen(name);
    return length >= 1 && length <= MAX_NAME && strspn(name, allowed) == length && !strchr("_.-", name[0]);
}

static int usage(const char *fault)
{
    fprintf(stderr, "sender: %s\nusage: sender ADDRESS STREAM CHANNELS RATE_HZ < SAMPLES\n", fault);
    return 2;
}

int main(int argc, char **argv)
{
    static int16_t samples[MAX_FRAME_SAMPLES * MAX_CHANNELS];
    if (argc != 5)
        return usage("expected four arguments");

    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    char *after_channels, *after_rate;
    struct stream stream = {
        .name = argv[2],
        .channels = strtoul(argv[3], &after_channels, 10),
        .rate_hz = strtod(argv[4], &after_rate),
        .run = (uint64_t)now.tv_sec * 1000000000u + (uint64_t)now.tv_nsec,
    };
    if (!is_stream_name(stream.name))
        return usage("STREAM must be 1 to 64 of A-Z a-z 0-9 _ . -, beginning with a letter or digit");
    if (*after_channels || stream.channels < 2 || stream.channels > MAX_CHANNELS)
        return usage("CHANNELS must be from 2 to 1024");
    if (*after_rate || !(stream.rate_hz > 0 && stream.rate_hz <= 1e12))
        return usage("RATE_HZ must be a positive number");

    void *context = zmq_ctx_new(), *push = zmq_socket(context, ZMQ_PUSH);
    int on = 1, patience_ms = PATIENCE_MS;
    zmq_setsockopt(push, ZMQ_TCP_KEEPALIVE, &on, sizeof on);
    zmq_setsockopt(push, ZMQ_LINGER, &patience_ms, sizeof patience_ms);
    if (zmq_connect(push, argv[1]) != 0)
        return usage("ADDRESS must be like tcp://127.0.0.1:7741");

    /* About 50 ms to a frame. While the server is away or behind, zmq_send waits. */
    double wanted = stream.rate_hz / 20 + 1;
    size_t frame_samples = wanted > MAX_FRAME_SAMPLES ? MAX_FRAME_SAMPLES : (size_t)wanted, n_samples;
    int status = 0;
    do {
        n_samples = fread(samples, stream.channels * sizeof *samples, frame_samples, stdin);
        if (send_frame(push, &stream, samples, n_samples, n_samples < frame_samples) != 0) {
            fprintf(stderr, "sender: %s\n", zmq_strerror(zmq_errno()));
            status = 1;
        }
    } while (n_samples == frame_samples && status == 0);
    if (ferror(stdin)) {
        perror("sender: standard input");
        status = 1;
    }

    zmq_close(push);
    zmq_ctx_term(context); /* Waits for the queue to empty, for PATIENCE_MS at most. */
    return status;
}
