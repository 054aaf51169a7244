// Reads a Kubernetes cluster. Its own client library does all that a kubeconfig can ask for to log in.

import { once } from "node:events";
import { type IncomingMessage, request as plainRequest } from "node:http";
import { request, type RequestOptions } from "node:https";
import { text } from "node:stream/consumers";
import { KubeConfig } from "@kubernetes/client-node/dist/config.js";
import type { Kind } from "../../api/objects/definition.ts";
import { pathOf } from "../../api/wire/messages.ts";
import { messageOf } from "../../system/errors.ts";
import {
  isObject,
  itemsAt,
  type JsonObject,
  parseJson,
  textAt,
  unsafeCast,
} from "../../system/json.ts";
import { failure } from "../exit.ts";
import { warn } from "../output/terminal.ts";

const PAGE_SIZE = 250;
const CALL_MS = 60_000;
const MAX_RESTARTS = 3;

export class KubernetesCluster {
  readonly #config = new KubeConfig();
  readonly #server: string;

  constructor(file: string, context: string | undefined) {
    try {
      this.#config.loadFromFile(file);
    } catch (error) {
      // A YAML error goes on to quote the file, with its credentials.
      throw failure(`cannot use the kubeconfig ${file}: ${messageOf(error).split("\n")[0]}`);
    }
    if (context !== undefined) this.#config.setCurrentContext(context);
    const server = this.#config.getCurrentCluster()?.server;
    if (server === undefined) {
      const names = this.#config.getContexts().map(({ name }) => name);
      throw failure(`${file} has no such context. Give --context with one of: ${names.join(", ")}`);
    }
    this.#server = server.replace(/\/$/, "");
  }

  get namespace(): string | undefined {
    return this.#config.getContextObject(this.#config.getCurrentContext())?.namespace;
  }

  /** Undefined, after a warning, if the user may not list them or the cluster has no such kind. */
  async list(kind: Kind, namespace: string): Promise<JsonObject[] | undefined> {
    let objects: JsonObject[] = [];
    for (let next = "", restarts = 0; ;) {
      const query = new URLSearchParams({
        limit: String(PAGE_SIZE),
        ...(next && { continue: next }),
      });
      const { status, body } = await this.#get(
        `${pathOf(kind, { namespace })}?${query.toString()}`,
      );
      const message = textAt(body, "message") ?? `status ${status}`;
      if (status === 403 || status === 404) {
        warn(`${kind.plural} are left out: ${message}`);
        return undefined;
      }
      // The list has outlived the cluster's history.
      if (status === 410 && restarts++ < MAX_RESTARTS) {
        [objects, next] = [[], ""];
        continue;
      }
      if (status !== 200) {
        throw failure(`${this.#server} refuses to list ${kind.plural}: ${message}`);
      }
      const { apiVersion, kind: name } = kind;
      objects.push(
        ...itemsAt(body, "items")
          .filter(isObject)
          .map((item) => ({ apiVersion, kind: name, ...item })),
      );
      next = textAt(body, "metadata", "continue") ?? "";
      if (next === "") return objects;
    }
  }

  async #get(path: string): Promise<{ status: number | undefined; body: unknown }> {
    try {
      const options: RequestOptions = { headers: { accept: "application/json" } };
      await this.#config.applyToHTTPSOptions(options);
      const send = this.#server.startsWith("http:") ? plainRequest : request;
      const sent = send(this.#server + path, {
        ...options,
        signal: AbortSignal.timeout(CALL_MS),
      }).end();
      const [response] = unsafeCast<[IncomingMessage]>(await once(sent, "response"));
      return { status: response.statusCode, body: parseJson(await text(response)) };
    } catch (error) {
      throw failure(`cannot read ${this.#server}: ${messageOf(error)}`);
    }
  }
}
