import type { Bytes } from "../../../../system/bytes.ts";
import type { Output, TimedLog } from "../../../../api/wire/timed-log.ts";
import { LOG_CUT_NOTICE, LOG_KEPT_BYTES } from "../runtime.ts";
import { type Engine, EngineRefusal, ignoring } from "./engine.ts";
import { hasCutLog } from "./podman.ts";

/** What Docker's log file spends on each line besides its text: the stream, the time and some JSON. */
const LINE_OVERHEAD = 70;
const SMALL_LOG_BYTES = 2 ** 16;
const FRAME_HEAD_BYTES = 8;
/** Docker cuts a line into messages of this size, and puts a time before each. */
const MESSAGE_BYTES = 2 ** 14;
const BEFORE_TIME = /(?=\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{9}Z )/;

/** With a terminal, a container has one stream of output, and Docker sends it without frames. */
export interface Source {
  name: string;
  hasTerminal: boolean;
}

/** Docker does not say whether it has rotated a log, so that is judged from how full its files are. */
export async function* containerLogs(
  engine: Engine,
  source: Source,
  follow: boolean,
  signal: AbortSignal,
): TimedLog {
  if ((await engine.facts()).isPodman) {
    const info = await ignoring(
      [404],
      engine.call((docker) => docker.getContainer(source.name).inspect()),
    );
    if (info !== undefined && (await hasCutLog(info))) {
      yield [{ time: Date.parse(info.State.StartedAt), data: Buffer.from(LOG_CUT_NOTICE) }];
    }
    return yield* storedLogs(engine, source, follow, signal);
  }
  const small: Output[][] = [];
  let stored = 0;
  let firstTime: number | undefined;
  for await (const batch of storedLogs(engine, source, false, signal)) {
    const text = Buffer.concat(batch.map(({ data }) => data)).toString();
    firstTime ??= batch[0]?.time;
    stored +=
      Buffer.byteLength(JSON.stringify(text)) +
      5 * (text.match(/[<>&]/g)?.length ?? 0) +
      LINE_OVERHEAD * (text.match(/\n/g)?.length ?? 0);
    if (stored < SMALL_LOG_BYTES) small.push(batch);
    if (stored >= 0.97 * LOG_KEPT_BYTES) {
      yield [{ time: firstTime ?? 0, data: Buffer.from(LOG_CUT_NOTICE) }];
      break;
    }
  }
  yield* stored < SMALL_LOG_BYTES && !follow ? small : storedLogs(engine, source, follow, signal);
}

async function* storedLogs(
  engine: Engine,
  { name, hasTerminal }: Source,
  follow: boolean,
  signal: AbortSignal,
): TimedLog {
  const query = { stdout: true, stderr: true, timestamps: true, follow };
  try {
    const output = engine.stream("GET", `/containers/${name}/logs`, query, signal);
    for await (const messages of hasTerminal ? terminalMessages(output) : framedMessages(output)) {
      yield outputsOf(messages);
    }
  } catch (error) {
    // It never existed, or is being removed.
    if (!(error instanceof EngineRefusal && [404, 409].includes(error.status))) throw error;
  }
}

async function* framedMessages(source: Bytes): AsyncIterable<Buffer[]> {
  let held: Buffer = Buffer.alloc(0);
  for await (const chunk of source) {
    const messages: Buffer[] = [];
    held = Buffer.concat([held, chunk]);
    while (held.length >= FRAME_HEAD_BYTES) {
      const end = FRAME_HEAD_BYTES + held.readUInt32BE(4);
      if (end > held.length) break;
      messages.push(held.subarray(FRAME_HEAD_BYTES, end));
      held = held.subarray(end);
    }
    yield messages;
  }
}

async function* terminalMessages(source: Bytes): AsyncIterable<Buffer[]> {
  const messagesIn = (line: string): Buffer[] =>
    (line.length > MESSAGE_BYTES ? line.split(BEFORE_TIME) : [line]).map((each) =>
      Buffer.from(each, "latin1"),
    );
  let held = "";
  for await (const chunk of source) {
    const parts = chunk.toString("latin1").split("\n");
    parts[0] = held + parts[0];
    held = parts.pop() ?? "";
    yield parts.flatMap((line) => messagesIn(`${line}\n`));
  }
  if (held !== "") yield messagesIn(held);
}

/** Each message is a time, a space and the output. Those of one millisecond become one piece. */
function outputsOf(messages: readonly Buffer[]): Output[] {
  const runs: { time: number; parts: Buffer[] }[] = [];
  for (const message of messages) {
    const space = message.indexOf(" ");
    const time = Date.parse(message.toString("latin1", 0, Math.max(0, space)));
    const data = Number.isNaN(time) ? message : message.subarray(space + 1);
    const run = runs.at(-1);
    if (run !== undefined && (run.time === time || Number.isNaN(time))) run.parts.push(data);
    else runs.push({ time: Math.max(0, time || 0), parts: [data] });
  }
  return runs.map(({ time, parts }) => ({ time, data: Buffer.concat(parts) }));
}
