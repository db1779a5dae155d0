from django.contrib import admin

from notes.models import Note

admin.site.register(Note, prepopulated_fields={"slug": ["title"]})
