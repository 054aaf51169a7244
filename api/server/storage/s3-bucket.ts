// The few S3 calls that blobs need. aws4fetch signs them.

import { AwsClient } from "aws4fetch";
import type { Bytes } from "../../../system/bytes.ts";
import { type Clock, exponential, sleep } from "../../../system/clock.ts";
import { sha256 } from "../../../system/digest.ts";
import { messageOf } from "../../../system/errors.ts";
import { ApiError } from "../../wire/status.ts";

export interface S3Options {
  bucket: string;
  /** Empty, or ending in a slash. */
  prefix: string;
  /** Absent for AWS itself. */
  endpoint: string | undefined;
  region: string;
  accessKeyId: string;
  secretAccessKey: string;
  sessionToken: string | undefined;
}

export interface S3Object {
  key: string;
  size: number;
  modifiedAt: number;
}

interface S3Request {
  method: "GET" | "HEAD" | "PUT" | "POST" | "DELETE";
  /** Without one, the request is about the bucket. */
  key?: string;
  query?: Record<string, string>;
  headers?: Record<string, string>;
  body?: Buffer;
}

/** S3 takes at most 10,000 parts, so this allows 80 GiB. */
const PART_BYTES = 8 * 2 ** 20;
const TRIES = 3;
const ANSWER_MS = 120_000;

class NoSuchKey extends Error {
  readonly code = "ENOENT";
}

/** Keys are taken and given without the prefix. A failure is ServiceUnavailable, or has the code ENOENT. */
export class Bucket {
  readonly #client: AwsClient;
  readonly #options: S3Options;
  readonly #clock: Clock;
  readonly #root: string;

  constructor(options: S3Options, clock: Clock) {
    const { endpoint, bucket, region } = options;
    this.#options = options;
    this.#clock = clock;
    this.#client = new AwsClient({ ...options, service: "s3" });
    // AWS's certificate does not cover a bucket with a dot in its name.
    this.#root =
      endpoint === undefined && !bucket.includes(".")
        ? `https://${bucket}.s3.${region}.amazonaws.com`
        : `${endpoint?.replace(/\/+$/, "") ?? `https://s3.${region}.amazonaws.com`}/${bucket}`;
  }

  async put(key: string, content: Bytes): Promise<void> {
    const tags: string[] = [];
    let uploadId: string | undefined;
    try {
      for await (const body of partsOf(content)) {
        if (uploadId === undefined && body.length < PART_BYTES) {
          await this.#text({ method: "PUT", key, body });
          return;
        }
        uploadId ??= fieldOf(
          await this.#text({ method: "POST", key, query: { uploads: "" } }),
          "UploadId",
        );
        if (body.length === 0) break;
        const partNumber = String(tags.length + 1);
        const response = await this.#send({
          method: "PUT",
          key,
          query: { partNumber, uploadId },
          body,
        });
        await response.arrayBuffer();
        tags.push(
          `<Part><PartNumber>${partNumber}</PartNumber><ETag>${response.headers.get("etag")}</ETag></Part>`,
        );
      }
      const body = Buffer.from(
        `<CompleteMultipartUpload>${tags.join("")}</CompleteMultipartUpload>`,
      );
      await this.#text({ method: "POST", key, query: { uploadId: uploadId ?? "" }, body });
    } catch (error) {
      // If this fails too, the next sweep does it.
      if (uploadId !== undefined) await Promise.allSettled([this.#abort(key, uploadId)]);
      throw error;
    }
  }

  async *read(key: string): Bytes {
    const { body } = await this.#send({ method: "GET", key });
    for await (const chunk of body ?? []) yield Buffer.from(chunk);
  }

  async head(key: string): Promise<S3Object> {
    const { headers } = await this.#send({ method: "HEAD", key });
    const modifiedAt = Date.parse(headers.get("last-modified") ?? "");
    return { key, size: Number(headers.get("content-length")), modifiedAt };
  }

  /** Copies it onto itself, which is the only way to change its time. */
  async touch(key: string): Promise<void> {
    const headers = {
      "x-amz-copy-source": `/${this.#options.bucket}${this.#pathOf(key)}`,
      "x-amz-metadata-directive": "REPLACE",
    };
    await this.#text({ method: "PUT", key, headers });
  }

  async remove(key: string): Promise<void> {
    await this.#text({ method: "DELETE", key });
  }

  /** What is under `folder`: all of it or, with a delimiter, the objects and folders directly in it. */
  async list(folder: string, delimiter?: "/"): Promise<{ objects: S3Object[]; folders: string[] }> {
    const { prefix } = this.#options;
    const found = { objects: new Array<S3Object>(), folders: new Array<string>() };
    let token = "";
    do {
      const query = {
        "list-type": "2",
        prefix: prefix + folder,
        ...(delimiter && { delimiter }),
        ...(token && { "continuation-token": token }),
      };
      const page = await this.#text({ method: "GET", query });
      for (const entry of elementsOf(page, "Contents")) {
        found.objects.push({
          key: fieldOf(entry, "Key").slice(prefix.length),
          size: Number(fieldOf(entry, "Size")),
          modifiedAt: Date.parse(fieldOf(entry, "LastModified")),
        });
      }
      for (const entry of elementsOf(page, "CommonPrefixes")) {
        found.folders.push(fieldOf(entry, "Prefix").slice(prefix.length, -1));
      }
      token = fieldOf(page, "NextContinuationToken");
    } while (token !== "");
    return found;
  }

  /** The parts of an unfinished upload are invisible, and are paid for until it is aborted. */
  async abortUploadsBefore(time: number): Promise<void> {
    const { prefix } = this.#options;
    const page = await this.#text({ method: "GET", query: { uploads: "", prefix } });
    for (const upload of elementsOf(page, "Upload")) {
      if (Date.parse(fieldOf(upload, "Initiated")) >= time) continue;
      await this.#abort(fieldOf(upload, "Key").slice(prefix.length), fieldOf(upload, "UploadId"));
    }
  }

  #abort(key: string, uploadId: string): Promise<string> {
    return this.#text({ method: "DELETE", key, query: { uploadId } });
  }

  #pathOf(key: string): string {
    return `/${(this.#options.prefix + key).split("/").map(encodeURIComponent).join("/")}`;
  }

  /** A copy, and the end of an upload, can fail after they have answered 200. */
  async #text(request: S3Request): Promise<string> {
    const text = await (await this.#send(request)).text();
    if (text.includes("<Error>")) throw this.#failure(fieldOf(text, "Code"));
    return text;
  }

  async #send(request: S3Request): Promise<Response> {
    for (let tries = 1; ; tries++) {
      const response = await this.#sendOnce(request).catch((error: unknown) => {
        const cause = error instanceof Error ? (error.cause ?? error) : error;
        if (tries === TRIES) throw this.#failure(messageOf(cause));
      });
      if (response?.ok) return response;
      const code = fieldOf((await response?.text()) ?? "", "Code");
      if (response?.status === 404 && request.key !== undefined && code !== "NoSuchBucket") {
        throw new NoSuchKey(`there is no blob ${request.key}`);
      }
      if (response !== undefined && (response.status < 500 || tries === TRIES)) {
        throw this.#failure(`it answers ${response.status} ${code}`.trim());
      }
      await sleep(this.#clock, exponential(tries, 200, 2000));
    }
  }

  async #sendOnce({ method, key, query = {}, headers, body }: S3Request): Promise<Response> {
    const search = Object.entries(query).map((pair) => pair.map(encodeURIComponent).join("="));
    const url = `${this.#root}${key === undefined ? "/" : this.#pathOf(key)}?${search.join("&")}`;
    const signed = await this.#client.sign(url, {
      method,
      headers: { ...headers, "x-amz-content-sha256": sha256(body ?? "") },
    });
    const deadline = new AbortController();
    const cancel = this.#clock.after(ANSWER_MS, () =>
      deadline.abort(new Error("no answer in time")),
    );
    const sent = { method, headers: signed.headers, body, signal: deadline.signal };
    return fetch(signed.url, { ...sent, redirect: "manual" }).finally(cancel);
  }

  #failure(why: string): ApiError {
    return new ApiError("ServiceUnavailable", `the bucket at ${this.#root} cannot be used: ${why}`);
  }
}

/** Parts of one size, as some stores require, and then a smaller one, which may be empty. */
async function* partsOf(content: Bytes): Bytes {
  let held: Buffer[] = [];
  let size = 0;
  for await (const chunk of content) {
    held.push(chunk);
    for (size += chunk.length; size >= PART_BYTES; size -= PART_BYTES) {
      const all = Buffer.concat(held);
      held = [Buffer.from(all.subarray(PART_BYTES))];
      yield all.subarray(0, PART_BYTES);
    }
  }
  yield Buffer.concat(held);
}

function elementsOf(xml: string, name: string): string[] {
  const matches = xml.matchAll(new RegExp(`<${name}>(.*?)</${name}>`, "gs"));
  return Array.from(matches, ([, inside = ""]) => inside);
}

/** Our keys hold no character that XML escapes, but for the apostrophe. */
function fieldOf(xml: string, name: string): string {
  return (elementsOf(xml, name)[0] ?? "").replaceAll(/&(apos|#39);/g, "'").replaceAll("&amp;", "&");
}
