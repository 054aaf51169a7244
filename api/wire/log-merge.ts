import { linesOf, type Output, type TimedLog } from "./timed-log.ts";

export interface MergeSource {
  /** None of its lines is earlier. It is not opened before the merge has got that far. */
  from: number;
  open(): TimedLog;
}

interface Cursor<S> {
  source: S;
  batches: AsyncIterator<Output[]> | undefined;
  lines: Output[];
  at: number;
  /** Of its next line, or `from` while it is unopened. */
  time: number;
}

const BATCH_LINES = 1000;

/** The lines of many logs in time order. It holds one batch of each log that spans the present moment. */
export async function* mergeLogs<S extends MergeSource>(
  sources: readonly S[],
): AsyncIterable<{ source: S; line: Output }[]> {
  // Latest first, so that the next is taken from the end.
  const cursors = sources
    .map((source): Cursor<S> => ({
      source,
      batches: undefined,
      lines: [],
      at: 0,
      time: source.from,
    }))
    .toSorted((a, b) => a.time - b.time)
    .toReversed();
  let merged: { source: S; line: Output }[] = [];
  try {
    for (let cursor = cursors.at(-1); cursor !== undefined; cursor = cursors.at(-1)) {
      const line = cursor.lines[cursor.at++];
      if (line !== undefined) merged.push({ source: cursor.source, line });
      if (merged.length >= BATCH_LINES || (cursor.at >= cursor.lines.length && merged.length > 0)) {
        yield merged;
        merged = [];
      }
      const next = cursor.lines[cursor.at] ?? (await refill(cursor));
      cursors.pop();
      if (next === undefined) continue;
      cursor.time = next.time;
      cursors.splice(cursors.findLastIndex(({ time }) => time >= next.time) + 1, 0, cursor);
    }
  } finally {
    for (const { batches } of cursors) await batches?.return?.();
  }
}

/** Returns the next line, unless the log has ended. */
async function refill(cursor: Cursor<MergeSource>): Promise<Output | undefined> {
  cursor.batches ??= linesOf(cursor.source.open())[Symbol.asyncIterator]();
  for (;;) {
    const next = await cursor.batches.next();
    if (next.done === true) return undefined;
    cursor.lines = next.value;
    cursor.at = 0;
    if (cursor.lines.length > 0) return cursor.lines[0];
  }
}
