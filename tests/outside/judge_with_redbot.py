"""Has REDbot examine a URL, and prints each of its notes with its level."""

import sys
from configparser import ConfigParser

import thor
from redbot.resource import HttpResource

url, token = sys.argv[1:]
settings = ConfigParser()
settings.read_dict({"redbot": {"enable_local_access": "True"}})
resource = HttpResource(settings["redbot"])
resource.set_request(url, headers=[("Authorization", f"Bearer {token}")])
resource.on("check_done", thor.stop)
resource.check()
thor.run()
for note in resource.response.notes:
    print(note.level.name, type(note).__name__, note.summary)
