import { useEffect, useState } from "preact/hooks";
import { sleep, systemClock } from "../../system/clock.ts";
import { unsafeCast } from "../../system/json.ts";
import { Endpoint, type Frame, PULSE_MS } from "../protocol.ts";
import { Refusal, stream } from "./server.ts";

const RETRY_MS = 1000;
const SILENCE_MS = 8 * PULSE_MS;

export type Connection = "connecting" | "live" | "lost" | "refused";

export interface Live {
  connection: Connection;
  /** The last that came, and the route that it is of. It stays while the next is awaited. */
  shown?: { route: string; frame: Frame };
}

/** Runs `work` while the tab is in view. A browser allows six connections to a server, for all its tabs. */
export function useWhileVisible(work: (signal: AbortSignal) => Promise<void>, key: string): void {
  useEffect(() => {
    let current: AbortController | undefined;
    const update = (): void => {
      current?.abort();
      current = new AbortController();
      if (!document.hidden) void work(current.signal);
    };
    update();
    document.addEventListener("visibilitychange", update);
    return () => {
      current?.abort();
      document.removeEventListener("visibilitychange", update);
    };
  }, [key]);
}

/** Follows the view at `route`, and reconnects for as long as it takes. */
export function useLive(route: string): Live {
  const [live, setLive] = useState<Live>({ connection: "connecting" });
  useWhileVisible(async (signal) => {
    while (!signal.aborted) {
      let connection: Connection = "lost";
      try {
        for await (const frame of framesOf(route, signal)) {
          setLive({ connection: "live", shown: { route, frame } });
        }
      } catch (error) {
        if (error instanceof Refusal && error.status === 401) connection = "refused";
      }
      if (!signal.aborted) setLive((last) => ({ ...last, connection }));
      await sleep(systemClock, RETRY_MS, signal);
    }
  }, route);
  return live;
}

async function* framesOf(route: string, signal: AbortSignal): AsyncGenerator<Frame> {
  // A tunnel can die without closing.
  const silence = new AbortController();
  const arm = (): (() => void) => systemClock.after(SILENCE_MS, () => silence.abort());
  let disarm = arm();
  let partial = "";
  try {
    for await (const text of stream(
      Endpoint.view,
      { route },
      AbortSignal.any([signal, silence.signal]),
    )) {
      disarm();
      disarm = arm();
      const lines = (partial + text).split("\n");
      partial = lines.pop() ?? "";
      const latest = lines.findLast(Boolean);
      if (latest !== undefined) yield unsafeCast<Frame>(JSON.parse(latest));
    }
  } finally {
    disarm();
  }
}
