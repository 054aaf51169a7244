import { sleep, systemClock } from "../../system/clock.ts";
import { command } from "../../system/command.ts";
import { messageOf } from "../../system/errors.ts";
import type { Runnable } from "../../system/lifetime.ts";
import type { Logger } from "../../system/log.ts";

/** Tells systemd that this process is ready, and then that it is alive. Node has no datagram Unix sockets of its own. */
export function notifySystemd(log: Logger): Runnable {
  const tell = (message: string): Promise<unknown> =>
    command("systemd-notify", [message]).catch((error: unknown) =>
      log.warn({ error: messageOf(error) }, "could not notify systemd"),
    );
  return async (signal) => {
    if (!process.env["NOTIFY_SOCKET"]) return;
    await tell("READY=1");
    const everyMs = Number(process.env["WATCHDOG_USEC"]) / 4000;
    for (; everyMs > 0 && !signal.aborted; await sleep(systemClock, everyMs, signal)) {
      await tell("WATCHDOG=1");
    }
  };
}
