import { pino } from "pino";
import { unsafeCast } from "../../system/json.ts";
import type { Logger } from "../../system/log.ts";
import { redactUrls } from "../../system/redact.ts";
import { oneLine } from "../output/terminal.ts";

export interface LogFlags {
  logLevel: string;
  logFormat?: string;
}

/** Logs go to standard error, which is where systemd's journal takes them from. */
export function createLogger({
  logLevel,
  logFormat = process.stderr.isTTY ? "text" : "json",
}: LogFlags): Logger {
  const write = (line: string): void =>
    void process.stderr.write(redactUrls(logFormat === "json" ? line : asText(line)));
  return pino(
    {
      level: logLevel,
      base: undefined,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    { write },
  );
}

function asText(line: string): string {
  const { time, level, msg, ...fields } = unsafeCast<{ time: string; level: string; msg: string }>(
    JSON.parse(line),
  );
  const details = Object.entries(fields).map(
    ([name, value]) =>
      ` ${name}=${typeof value === "string" && !/\s/.test(value) ? value : JSON.stringify(value)}`,
  );
  return `${oneLine(`${time.slice(11, 19)} ${level.padEnd(5)} ${msg}${details.join("")}`)}\n`;
}
