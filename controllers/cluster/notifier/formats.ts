// A notification as each service wants it. Messages hold users' text, which must stay text there.

import {
  DEFAULT_NOTIFIER_FORMAT,
  type Notification,
  type Notifier,
} from "../../../api/objects/notifier.ts";

export interface Message extends Notification {
  namespace: string;
  /** Its object's page in the dashboard. */
  url: string;
}

export interface Post {
  type: string;
  body: string;
  query?: Record<string, string>;
}

type Format = NonNullable<Notifier["spec"]["format"]>;

const SLACK_TEXT_LENGTH = 3000;
const DISCORD_CONTENT_LENGTH = 2000;
/** ntfy makes an attachment of a longer message. */
const NTFY_BYTES = 4000;

const FORMATS: Record<Format, (message: Message) => Post> = {
  JSON: ({ event, kind, name, namespace, cause, message, url, resolved = false, id, time }) =>
    asJson({ event, kind, name, namespace, cause, message, url, resolved, id, time }),

  /** Nothing in `plain_text` is markup or a mention. `text` is for alerts on phones. */
  Slack: (message) => {
    const escaped = (text: string): string =>
      text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
    const markup = `*${titleOf(message)}* <${escaped(message.url)}|Open the dashboard>`;
    const text = cut(escaped(message.message), SLACK_TEXT_LENGTH);
    return asJson({
      text: `${titleOf(message)}\n${text}\n${escaped(message.url)}`,
      mrkdwn: false,
      unfurl_links: false,
      blocks: [
        { type: "section", text: { type: "mrkdwn", text: markup, verbatim: true } },
        { type: "section", text: { type: "plain_text", text, emoji: false } },
      ],
    });
  },

  Discord: (message) => {
    const [head, tail] = [`**${titleOf(message)}**\n`, `\n<${message.url}>`];
    const escaped = message.message.replaceAll(/[\\*_~`|<>[\]()#@:-]/g, "\\$&");
    const text = cut(escaped, DISCORD_CONTENT_LENGTH - head.length - tail.length);
    return asJson({ content: head + text + tail, allowed_mentions: { parse: [] } });
  },

  /** The query stands in for headers, in which a line break could start another. */
  Ntfy: (message) => ({
    type: "text/plain; charset=utf-8",
    body: `${cutToBytes(message.message, NTFY_BYTES - message.url.length)}\n${message.url}`,
    query: {
      title: titleOf(message),
      click: message.url,
      tags: message.resolved ? "white_check_mark" : "warning",
      priority: message.resolved ? "default" : "high",
    },
  }),
};

export function requestFor(format: Format | undefined, message: Message): Post {
  return FORMATS[format ?? DEFAULT_NOTIFIER_FORMAT](message);
}

/** Of these only the name is the user's, and its rule allows no markup. */
function titleOf({ event, kind, name, namespace, cause, resolved }: Message): string {
  const subject = `${kind.toLowerCase()}/${name} in ${namespace}`;
  if (resolved) return `Resolved: ${event}, ${subject}`;
  return `${event}: ${subject}${cause === event ? "" : ` (${cause.replaceAll(/\W/g, "")})`}`;
}

function asJson(body: object): Post {
  return { type: "application/json", body: JSON.stringify(body) };
}

/** Never in the middle of a character or an escape. */
function cut(text: string, length: number): string {
  if (text.length <= length) return text;
  return `${text.slice(0, length - 1).replace(/([\ud800-\udbff]|\\+|&\w*)$/, "")}…`;
}

function cutToBytes(text: string, bytes: number): string {
  return Buffer.from(text)
    .subarray(0, bytes)
    .toString()
    .replace(/\ufffd$/, "");
}
