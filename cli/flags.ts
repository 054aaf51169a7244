import { type Command, InvalidArgumentError, Option } from "commander";
import { parseDuration } from "../api/schema/units.ts";
import type { Address } from "../system/listen.ts";

// Flags that several commands have, and parsers for their values.

export interface ClusterFlags {
  kubeconfig?: string;
  server?: string[];
  namespace?: string;
}

export function withCluster(command: Command): Command {
  return command
    .option("--kubeconfig <file>", "the cluster and credential to use")
    .option(
      "--server <urls>",
      "servers to use in place of the kubeconfig's, separated by commas",
      urls,
    );
}

export function withNamespace(command: Command): Command {
  return withCluster(command).option(
    "-n, --namespace <name>",
    'the namespace; by default the kubeconfig\'s, or "default"',
  );
}

export interface SelectionFlags extends ClusterFlags {
  selector?: string;
  allNamespaces?: boolean;
}

export function withSelection(command: Command): Command {
  return withNamespace(command)
    .option("-l, --selector <labels>", "only objects with these labels, such as app=web")
    .option("-A, --all-namespaces", "in every namespace");
}

export interface WaitFlags {
  wait?: boolean;
  timeout?: number;
}

export function withWait(command: Command, description: string): Command {
  return command
    .option("--wait", description)
    .addOption(
      new Option("--timeout <duration>", "give up waiting after this long")
        .argParser(duration)
        .implies({ wait: true }),
    );
}

/**
 * One of kubectl's spellings, such as `--wait=false`, as a flag of its own. A flag with an optional
 * value would swallow the argument after it.
 */
export function spelling(flag: string, means: object): Option {
  return new Option(flag).implies(means).hideHelp();
}

export function repeated(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

/** Collects `KEY=VALUE` flags. */
export function pair(value: string, earlier: Record<string, string> = {}): Record<string, string> {
  const sign = value.indexOf("=");
  if (sign < 1) throw new InvalidArgumentError("It must be KEY=VALUE.");
  return { ...earlier, [value.slice(0, sign)]: value.slice(sign + 1) };
}

export function pairs(value: string, earlier: Record<string, string> = {}): Record<string, string> {
  return value
    .split(",")
    .filter(Boolean)
    .reduce((all, each) => pair(each, all), earlier);
}

export function duration(value: string): number {
  const ms = parseDuration(value);
  if (ms === undefined) {
    throw new InvalidArgumentError("It must be a duration such as 30s, 10m or 1h30m.");
  }
  return ms;
}

export function positiveDuration(value: string): number {
  if (duration(value) < 100) throw new InvalidArgumentError("It must be at least 100ms.");
  return duration(value);
}

/** A duration before now, or a time, as RFC 3339 in UTC. A time without a zone is this machine's. */
export function moment(value: string): string {
  const ago = parseDuration(value);
  const [, day, rest = "00:00"] = /^(\d{4}-\d\d-\d\d)(?:[T ](.+))?$/.exec(value) ?? [];
  const time = ago === undefined ? Date.parse(`${day}T${rest}`) : Math.max(0, Date.now() - ago);
  if (Number.isNaN(time)) {
    throw new InvalidArgumentError(
      "It must be a duration such as 2h, or a time such as 2026-03-01T14:00.",
    );
  }
  return new Date(time).toISOString();
}

export function wholeNumber(value: string): number {
  if (!/^\d{1,9}$/.test(value)) throw new InvalidArgumentError("It must be a whole number.");
  return Number(value);
}

export function address(value: string): Address {
  const [, bracketed, plain, port] = /^(?:\[(.+)\]|([^:]*)):(\d{1,5})$/.exec(value) ?? [];
  if (port === undefined || Number(port) > 65_535) {
    throw new InvalidArgumentError("It must be HOST:PORT, such as 127.0.0.1:7443.");
  }
  return { host: bracketed ?? (plain || "0.0.0.0"), port: Number(port) };
}

export function urls(value: string): string[] {
  return value.split(",").map((each) => {
    const url = each.includes("://") ? each : `https://${each}`;
    if (!URL.canParse(url) || !url.startsWith("https://")) {
      throw new InvalidArgumentError("It must be one or more URLs such as https://host:7443.");
    }
    return new URL(url).origin;
  });
}

export function someOf<T extends string>(allowed: readonly T[]): (value: string) => T[] {
  return (value) =>
    value
      .split(",")
      .filter(Boolean)
      .map((each) => {
        const found = allowed.find((name) => name === each);
        if (found === undefined) {
          throw new InvalidArgumentError(`"${each}" is not one of ${allowed.join(", ")}.`);
        }
        return found;
      });
}
