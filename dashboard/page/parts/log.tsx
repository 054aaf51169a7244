import type { JSX } from "preact";
import { useLayoutEffect, useMemo, useRef, useState } from "preact/hooks";
import { sleep, systemClock } from "../../../system/clock.ts";
import { Endpoint, type LogSource } from "../../protocol.ts";
import { useWhileVisible } from "../live.ts";
import { bounded, readable } from "../log-text.ts";
import { Refusal, stream } from "../server.ts";

const PAINT_MS = 100;
const RETRY_MS = 1000;

interface Output {
  text: string;
  ended?: boolean;
  refusal?: string;
}

function useOutput(source: LogSource): Output {
  const [output, setOutput] = useState<Output>({ text: "" });
  useWhileVisible(async (signal) => {
    while (!signal.aborted) {
      let text = "";
      let painting: Promise<void> | undefined;
      try {
        for await (const piece of stream(Endpoint.log, source, signal)) {
          text = bounded(text + piece);
          // However fast it comes, it is laid out only now and then.
          painting ??= sleep(systemClock, PAINT_MS).then(() => {
            painting = undefined;
            return setOutput({ text });
          });
        }
        await painting;
        return setOutput({ text, ended: true });
      } catch (error) {
        if (error instanceof Refusal) return setOutput({ text, refusal: error.message });
        await sleep(systemClock, RETRY_MS, signal);
      }
    }
  }, JSON.stringify(source));
  return output;
}

/** Follows the end of a log, unless the reader has scrolled away from it. Give each source its own key. */
export function Log({ source }: { source: LogSource }): JSX.Element {
  const { text, ended, refusal } = useOutput(source);
  const shown = useMemo(() => readable(text), [text]);
  const box = useRef<HTMLPreElement>(null);
  const following = useRef(true);
  useLayoutEffect(() => {
    if (following.current) box.current?.scrollTo(0, box.current.scrollHeight);
  }, [shown]);
  const placeholder = refusal ?? (ended ? "It printed nothing." : "Waiting for output…");
  return (
    <pre
      ref={box}
      class="log"
      role="log"
      aria-label={`Output of ${source.task}`}
      tabIndex={0}
      onScroll={({ currentTarget: { scrollHeight, scrollTop, clientHeight } }) =>
        (following.current = scrollHeight - scrollTop - clientHeight < 24)
      }
    >
      {shown || <span class="placeholder">{placeholder}</span>}
    </pre>
  );
}
