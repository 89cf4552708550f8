"""As much of a W&B server as the real client needs, on loopback."""

import gzip
import json
import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Run:
    def __init__(self):
        self.lines, self.config, self.messages = {}, {}, []

    @property
    def history(self):
        return [self.lines[offset] for offset in sorted(self.lines)]


class Server(ThreadingHTTPServer):
    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.runs, self.status = defaultdict(Run), 200
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def variables(self, home):
        found = {"WANDB_BASE_URL": f"http://127.0.0.1:{self.server_port}", "WANDB_MODE": "online"}
        found |= {"WANDB_API_KEY": "a" * 40, "WANDB_ENTITY": "team", "no_proxy": "127.0.0.1"}
        return found | {"HOME": home, "NETRC": home / "netrc"}

    def stream(self, name, message):
        """A line replaces whichever had its offset, as on the real server."""
        run = self.runs[name]
        run.messages.append(message)
        if file := message.get("files", {}).get("wandb-history.jsonl"):
            for offset, line in enumerate(file["content"], file["offset"]):
                run.lines[offset] = json.loads(line)
        return {"exitcode": None, "limits": {}}

    def answer(self, query, given):
        project = {"id": "1", "name": "lot", "entity": {"id": "1", "name": "team"}}
        if "upsertBucket" in query:
            name = given.get("name") or given["id"]
            run = self.runs[name]
            run.config |= json.loads(given.get("config") or "{}")
            bucket = {"id": name, "name": name, "displayName": name, "project": project}
            bucket |= {"config": json.dumps(run.config), "historyLineCount": len(run.lines)}
            return {"upsertBucket": {"bucket": bucket, "inserted": True}}
        if "RunResumeStatus" in query:
            return {"model": project | {"bucket": self.resumable(given["name"])}}
        if "createRunFiles" in query:
            return {"createRunFiles": {"runID": "1", "uploadHeaders": [], "files": []}}
        viewer = {"id": "1", "entity": "team", "username": "user", "flags": "{}"}
        return {"viewer": viewer | {"teams": {"edges": []}}, "serverInfo": {"features": []}}

    def resumable(self, name):
        if not (run := self.runs.get(name)):
            return None
        tail = json.dumps([json.dumps(row) for row in run.history[-1:]])
        counts = {"logLineCount": 0, "eventsLineCount": 0, "historyLineCount": len(run.lines)}
        found = {"id": name, "name": name, "historyTail": tail, "eventsTail": "[]", "tags": []}
        found |= {"config": json.dumps(run.config), "summaryMetrics": "{}"}
        return found | counts | {"wandbConfig": '{"t": 1}'}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body, reply = self.rfile.read(int(self.headers.get("Content-Length", 0))), {}
        if self.server.status == 200:
            message = json.loads(gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body)
            if self.path.endswith("/file_stream"):
                reply = self.server.stream(self.path.split("/")[-2], message)
            else:
                reply = {"data": self.server.answer(message["query"], message.get("variables"))}
        self.send_response(self.server.status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    def log_message(self, *_):
        """Quiet."""
