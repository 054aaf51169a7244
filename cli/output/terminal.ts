// Prints for people and for programs: tables, descriptions, explanations and progress.

import { styleText } from "node:util";
import { redactUrls } from "../../system/redact.ts";

type Style = Parameters<typeof styleText>[0];

/** Whether colour and cursor movement may be used. */
export function supportsAnsi(stream: NodeJS.WriteStream): boolean {
  return stream.isTTY && !process.env["NO_COLOR"] && process.env["TERM"] !== "dumb";
}

/** How wide to make text: lines longer than this are hard to read, however wide the terminal. */
export function widthOf(stream: NodeJS.WriteStream): number {
  return Math.min(120, stream.columns || 80);
}

export function paint(stream: NodeJS.WriteStream, style: Style, text: string): string {
  return supportsAnsi(stream) ? styleText(style, text, { validateStream: false }) : text;
}

function escapeControl(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
}

/** Text from objects, made unable to drive a terminal or to reorder what is around it. Lines and tabs stay. */
export function sanitize(text: string): string {
  return text.replaceAll(/[^\P{Cc}\n\t]|[\u202a-\u202e\u2066-\u2069]/gu, escapeControl);
}

export function oneLine(text: string): string {
  return sanitize(text.replaceAll(/\s*[\n\t]\s*/g, " "));
}

/** At most `width` characters, the last of which says that there were more. */
export function clipped(text: string, width: number): string {
  return text.length <= width ? text : `${text.slice(0, Math.max(0, width - 1))}…`;
}

/** Set while something is drawn at the foot of the terminal, which other output has to go above. */
export const footer: { around?: (write: () => void) => void } = {};

function writeLine(stream: NodeJS.WriteStream, line: string): void {
  const write = (): void => void stream.write(`${line}\n`);
  if (footer.around === undefined) write();
  else footer.around(write);
}

/** A result, on standard output. */
export function print(text: string): void {
  writeLine(process.stdout, sanitize(text));
}

/** A result whose text is already safe, or is a task's own output. */
export function printRaw(text: string): void {
  writeLine(process.stdout, text);
}

/** Progress, on standard error. */
export function note(text: string): void {
  writeLine(process.stderr, sanitize(text));
}

const warned = new Set<string>();

/** Each warning is given once, however many requests earn it. */
export function warn(text: string): void {
  if (warned.has(text)) return;
  warned.add(text);
  writeLine(process.stderr, `${paint(process.stderr, "yellow", "warning:")} ${sanitize(text)}`);
}

export function printError(text: string): void {
  writeLine(
    process.stderr,
    `${paint(process.stderr, "red", "error:")} ${sanitize(redactUrls(text))}`,
  );
}
