"""A reliable subscriber in a process of its own, since Fast DDS takes another path inside one process."""

import subprocess
import sys
import time
from contextlib import contextmanager


@contextmanager
def listening(kind, topic, wanted, latched=False):
    """Yields a function that lets it take messages until `wanted` differ, and gives how many it took."""
    command = [sys.executable, __file__, kind, topic, str(wanted), 'latched' * latched]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def take():
            distinct, total = map(int, process.communicate('\n')[0].split())
            assert distinct == wanted
            return total

        try:
            yield take
        finally:
            process.kill()


def listen(kind, topic, wanted, latched):
    import rclpy
    from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile

    package, name = kind.split('/')
    message = getattr(__import__(f'{package}.msg').msg, name)
    durability = DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
    rclpy.init()
    qos = QoSProfile(history=HistoryPolicy.KEEP_ALL, durability=durability)
    reader = rclpy.create_node('late').create_subscription(message, topic, print, qos)
    input()
    heard, total, end = set(), 0, time.monotonic() + 60
    while len(heard) < int(wanted) and time.monotonic() < end:
        if taken := reader.handle.take_message(message, False):
            heard.add(taken[0].header.frame_id if hasattr(message, 'header') else taken[0].data)
            total += 1
        else:
            time.sleep(0.01)
    print(len(heard), total)
    rclpy.shutdown()


if __name__ == '__main__':
    listen(*sys.argv[1:])
