// The results of steps that have `inputs`, for later Runs of the same Pipeline to reuse.

import { bytesOf, collect } from "../../../system/bytes.ts";
import type { Clock } from "../../../system/clock.ts";
import { unlessMissing } from "../../../system/errors.ts";
import { getPath, parseJson, unsafeCast } from "../../../system/json.ts";
import type { ApiObject } from "../../objects/meta.ts";
import type { StepResult } from "../../wire/node-calls.ts";
import type { BlobId, BlobOwner, Blobs } from "./blobs.ts";

const RESULT_FORMAT = 1;

/** For each Pipeline. Those that have gone unused for longest make way. */
const RESULT_LIMITS = { bytes: 2 * 2 ** 30, count: 1000 };

/** A result is the blob `KEY`, and each of its artifacts the blob `KEY.NAME`. */
export class Results {
  readonly #tasks: Blobs;
  readonly #kept: Blobs;
  readonly #ownerOf: (pipeline: ApiObject) => string;
  readonly #clock: Clock;

  /** With `lasting`, they are kept there by the Pipeline's name, for clusters that last for one command. */
  constructor(blobs: Blobs, clock: Clock, lasting?: Blobs) {
    this.#tasks = blobs;
    this.#kept = lasting ?? blobs;
    this.#clock = clock;
    this.#ownerOf = ({ metadata }) =>
      lasting ? `${metadata.namespace}.${metadata.name}` : metadata.uid;
  }

  /** Gives a task the artifacts of the result with this key, and returns that, if it is there and whole. */
  async take(pipeline: ApiObject, key: string, task: ApiObject): Promise<StepResult | undefined> {
    const shelf = this.#shelfOf(pipeline);
    const stored = parseJson(
      (await unlessMissing(collect(this.#kept.read({ ...shelf, name: key }))))?.toString() ?? "",
    );
    if (getPath(stored, ["format"]) !== RESULT_FORMAT) return undefined;
    const { result } = unsafeCast<{ result: StepResult }>(stored);
    for (const { name, sha256 } of result.artifacts ?? []) {
      const source = this.#kept.read({ ...shelf, name: `${key}.${name}` });
      const copied = await unlessMissing(this.#tasks.put(artifactOf(task, name), source));
      if (copied?.sha256 !== sha256) return undefined;
    }
    await this.#kept.touch({ ...shelf, name: key }, this.#clock.date());
    return result;
  }

  /** Keeps a task's result, with the artifacts that it has saved. */
  async keep(
    pipeline: ApiObject,
    key: string,
    task: ApiObject,
    result: StepResult,
    limits = RESULT_LIMITS,
  ): Promise<void> {
    const shelf = this.#shelfOf(pipeline);
    const artifacts = result.artifacts ?? [];
    if (artifacts.reduce((sum, { size }) => sum + size, 0) > limits.bytes) return;
    for (const { name } of artifacts) {
      await this.#kept.put(
        { ...shelf, name: `${key}.${name}` },
        this.#tasks.read(artifactOf(task, name)),
      );
    }
    await this.#kept.put(
      { ...shelf, name: key },
      bytesOf(JSON.stringify({ format: RESULT_FORMAT, result })),
    );
    await this.#trim(shelf, limits);
  }

  async #trim(shelf: BlobOwner, limits: typeof RESULT_LIMITS): Promise<void> {
    const byKey = new Map<string, { names: string[]; bytes: number; usedAt: number }>();
    for (const { name, size, touchedAt } of await this.#kept.list(shelf)) {
      const [key = ""] = name.split(".");
      const { names = [], bytes = 0, usedAt = 0 } = byKey.get(key) ?? {};
      byKey.set(key, {
        names: [...names, name],
        bytes: bytes + size,
        usedAt: Math.max(usedAt, touchedAt),
      });
    }
    let total = 0;
    for (const [i, { names, bytes }] of Array.from(byKey.values())
      .toSorted((a, b) => b.usedAt - a.usedAt)
      .entries()) {
      total += bytes;
      if (i < limits.count && total <= limits.bytes) continue;
      for (const name of names) await this.#kept.remove({ ...shelf, name });
    }
  }

  #shelfOf(pipeline: ApiObject): BlobOwner {
    return { ownerUid: this.#ownerOf(pipeline), shelf: "results" };
  }
}

function artifactOf({ metadata }: ApiObject, name: string): BlobId {
  return { ownerUid: metadata.uid, shelf: "artifacts", name };
}
