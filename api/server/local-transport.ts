import { type Bytes, bytesOf } from "../../system/bytes.ts";
import { unsafeCast } from "../../system/json.ts";
import { abortable, onAbort } from "../../system/lifetime.ts";
import { duplexPair } from "../../system/streams.ts";
import { type Request, searchOf, type Transport, type WatchEvent } from "../wire/messages.ts";
import { ApiError } from "../wire/status.ts";
import type { User } from "./access/user.ts";
import { type Call, FROM_THIS_PROCESS, type Reply } from "./call.ts";
import type { Dispatcher } from "./dispatch.ts";

/** Calls the server from its own process, as a known user or with a credential. Objects are shared, not copied. */
export function localTransport(dispatcher: Dispatcher, caller: User | string): Transport {
  const user = typeof caller === "string" ? undefined : caller;
  const login = typeof caller === "string" ? `Bearer ${caller}` : undefined;
  async function send(request: Request): Promise<{ reply: Reply; done: () => void }> {
    request.signal?.throwIfAborted();
    const scope = abortable();
    const release = onAbort(request.signal, () => scope.abort());
    const done = (): void => {
      release();
      scope.abort(null);
    };
    const call: Call = {
      method: request.method,
      path: request.path,
      query: searchOf(request.query),
      from: FROM_THIS_PROCESS,
      header: (name) => (name === "authorization" ? login : request.headers?.[name]),
      json: async () => request.body,
      bytes: () => request.upload?.() ?? bytesOf(""),
      warn: (warning) => request.onWarning?.(warning),
      scope,
    };
    try {
      return { reply: await dispatcher.handle(call, user), done };
    } catch (error) {
      done();
      throw error;
    }
  }

  function mismatch(done: () => void): never {
    done();
    throw new ApiError("BadRequest", "this route gives another kind of answer");
  }

  async function* until<T>(source: AsyncIterable<T>, done: () => void): AsyncIterable<T> {
    try {
      yield* source;
    } finally {
      done();
    }
  }

  return {
    async json(request) {
      const { reply, done } = await send(request);
      done();
      return reply.kind === "json" ? reply.body : mismatch(done);
    },
    async events(request) {
      const { reply, done } = await send(request);
      return reply.kind === "events"
        ? unsafeCast<AsyncIterable<WatchEvent>>(until(reply.events, done))
        : mismatch(done);
    },
    async bytes(request): Promise<Bytes> {
      const { reply, done } = await send(request);
      return reply.kind === "bytes" ? until(reply.content, done) : mismatch(done);
    },
    async upgrade(request) {
      const { reply, done } = await send(request);
      if (reply.kind !== "tunnel") return mismatch(done);
      const [ours, theirs] = duplexPair();
      reply
        .use(theirs)
        .finally(done)
        .catch(() => theirs.destroy());
      return ours;
    },
  };
}
